# Under a penalty, lam follows the boundary's weight, so u = 0 is built in. Increments over 24 steps
# and large batches keep the noise of the batch means, which pulls lam down, small beside the drift.
defaults:
  - paper_laplace_eigen10d
  - _self_
  - override /optimizer: soap
method: {divide_by_dt: true, constraint: auto, eigenvalue_start: auto, k: 24, batch: 4000}
sampler: {dt: 0.0125, horizon: 0.45, start: radial, paths: 400000}
loss: {normal: 100, eigenvalue_change: 0}
optimizer: {lr: 0.1}
trainer: {steps: 3000}
