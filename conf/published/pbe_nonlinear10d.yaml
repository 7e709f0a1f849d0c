# Test 4. The paper prints the boundary weight as 1e-4, outside its own stated range.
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
