# The paper's test 2: all paths start at (0.1, 0, ..., 0).
defaults:
  - override /problem: pbe20d
  - override /method: paper
sampler:
  start: [0.1]
