# The paper's method and settings, which are in conf/published/pbe20d.yaml.
defaults:
  - override /problem: pbe20d
  - override /method: paper
