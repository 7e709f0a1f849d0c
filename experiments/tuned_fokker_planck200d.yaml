# As tuned_fokker_planck5d, with a time step that resolves exp(-lam*t/2) for any lam up to a few
# times the equation's terms in u, and a network that two cores can train.
defaults:
  - paper_fokker_planck200d
  - _self_
  - override /optimizer: soap
method: {mollifier: 0.875, normal_points: [[0]], normal_value: 12.5, batch: [45, 360]}
network: {widths_per_dim: false, widths: [64, 32]}
sampler: {mode: store, paths: 4000, dt: 0.001, horizon: 0.05}
loss: {normal: 3.37, martingale_power: 0.53125, total_power: 0.6666666666666666}
trainer: {steps: 1000}
