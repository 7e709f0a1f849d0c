# Section 5.2.2: 1,350 steps, and batches of M/200 to M/25 paths.
widths: [6, 3]
widths_per_dim: true
activations: [tanh]
paths: 9000
dt: 0.006666666666666667
horizon: 9
batch: [45, 360]
k: 3
epochs: 10000
lr: 0.006666666666666667
decay: 0.5
decay_every: 500
extra_decays: [7500]
eigenvalue: network
normal: 50
normal_points: [[0], [1]]
normal_value: 30
divide_by_dt: true
martingale_power: 0.375
total_power: 0.75
