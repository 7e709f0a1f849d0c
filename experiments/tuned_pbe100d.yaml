# With the published weights the boundary term drowns the martingale's.
defaults:
  - paper_pbe100d
  - _self_
  - override /optimizer: soap
method: {divide_by_dt: true, batch: 200, boundary_points: 500}
sampler: {paths: 20000}
loss: {boundary: 30}
trainer: {steps: 2500}
