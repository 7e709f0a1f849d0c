# Burgers' equation: a sine steepens into a shock.
dim: 1
domain: {shape: box, low: -1, high: 1}
time: {end: 1}
parameters:
  viscosity: 0.0031830988618379067  # 0.01/pi
  waves: [-1, 0]
equation: dt(u) + u*grad(u)[0] = viscosity*laplace(u)
initial: u = waves[0]*sin(pi*x[0]) + waves[1]*sin(2*pi*x[0])
boundary: u = 0
