# The paper's method and settings, which are in conf/published/pbe100d.yaml.
defaults:
  - override /problem: pbe100d
  - override /method: paper
