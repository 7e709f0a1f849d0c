# A hot L-shaped plate is quenched at its rim, while a source that grows to the right warms it.
dim: 2
domain:
  shape: difference
  of:
    - {shape: box, low: -1, high: 1}
    - {shape: box, low: 0, high: 2}
time: {end: 0.2}
equation: dt(u) = laplace(u) + 4*(1 + x[0])
initial: u = 1
boundary: u = 0
