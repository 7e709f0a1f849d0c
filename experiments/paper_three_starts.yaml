# The paper's test 2: 40,000 paths from each of three points.
defaults:
  - override /problem: pbe20d
  - override /method: paper
sampler:
  start: [[0.1], [0.3], [0.7]]
  paths: 120000
