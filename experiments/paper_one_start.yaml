# The paper's test 2: 120,000 paths from one point, to set beside paper_three_starts.
defaults:
  - override /problem: pbe20d
  - override /method: paper
sampler:
  start: [0.3]
  paths: 120000
