# Test 3.
widths: [128, 32]
dt: 0.005
horizon: 0.25
