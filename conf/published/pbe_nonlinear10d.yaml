# Test 4. The paper gives the boundary weight as 1e-4, and its range as 1e3 to 1e4. This follows the
# range. experiment=tuned_pbe_nonlinear10d has a small weight, which works.
widths: [10, 10]
activations: [tanh, gelu_tanh]
paths: 1000000
dt: 0.01
horizon: 0.25
batch: 4000
epochs: 3000
lr: 0.01
decay: 0.99
boundary: 1e4
feynman_kac: 0
