# Section 5.2.1, with the second of the two steps and learning rates that it gives.
widths: [20, 10]
activations: [gelu]
dt: 0.01
horizon: 0.6
epochs: 10000
lr: 0.02
decay: 0.995
eigenvalue_change: 2.5e-8
