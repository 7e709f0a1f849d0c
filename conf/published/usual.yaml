# What method=paper uses. A file here with a problem's name holds the paper's settings for it.
widths: [64, 32]
widths_per_dim: false
activations: [tanh, gelu]
mode: store
paths: 100000
dt: auto
horizon: auto
batch: 1000
k: 0
epochs: 6000
lr: 0.05
decay: 1
decay_every: 100
extra_decays: []
boundary: 1e3
feynman_kac: 10
eigenvalue: scalar
eigenvalue_change: 0
normal: 10
normal_points: null
normal_value: 1
divide_by_dt: false
martingale_power: 1
total_power: 1
