# A warm plate of a good and a poor conductor, side by side, with a source that grows upwards.
dim: 2
domain: {shape: box, low: 0, high: 1}
time: {end: 0.2}
parameters:
  k: where(x[0] < 0.4, 1, 0.1)
equation: dt(u) = div(k*grad(u)) + 5*x[1]
initial: u = sin(pi*x[0])*sin(pi*x[1])
boundary: u = 0
