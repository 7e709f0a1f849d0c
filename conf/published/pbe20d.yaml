# Tests 1 and 2.
dt: 0.01
horizon: 9
