# The paper's method and settings, which are in conf/published/laplace_eigen10d.yaml.
defaults:
  - override /problem: laplace_eigen10d
  - override /method: paper
