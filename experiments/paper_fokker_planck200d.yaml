# The paper's method and settings, which are in conf/published/fokker_planck200d.yaml.
defaults:
  - override /problem: fokker_planck200d
  - override /method: paper
