# The paper's method and settings, which are in conf/published/pbe_nonlinear10d.yaml.
defaults:
  - override /problem: pbe_nonlinear10d
  - override /method: paper
