# A small boundary weight lets u leave its boundary value, and layers of 10 are too narrow.
defaults:
  - paper_pbe_nonlinear10d
  - _self_
  - override /optimizer: soap
method: {divide_by_dt: true, batch: 500, boundary_points: 500}
network: {widths: [64, 32]}
sampler: {paths: 50000}
loss: {boundary: 0.5}
trainer: {steps: 2500}
