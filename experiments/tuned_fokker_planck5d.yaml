# The decay factor, the normalisation and the powers are those of the authors' public notebook.
# The horizon is shorter, as paths soon drift to where u is tiny. Nothing was chosen by its lam.
defaults:
  - paper_fokker_planck5d
  - _self_
  - override /optimizer: soap
method: {mollifier: 0.875, normal_points: [[0]], normal_value: 12.5}
sampler: {dt: 0.02, horizon: 2}
loss: {normal: 3.37, martingale_power: 0.53125, total_power: 0.6666666666666666}
trainer: {steps: 2000}
