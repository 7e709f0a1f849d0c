# The paper's method and settings, which are in conf/published/fokker_planck5d.yaml.
defaults:
  - override /problem: fokker_planck5d
  - override /method: paper
