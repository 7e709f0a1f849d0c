# An up-and-out call under a local volatility.
dim: 1
domain: {shape: box, low: 0, high: 130}
time: {end: 0.5}
parameters:
  strike: 100
  level: 0.25
  skew: 0.35
  S: x[0]
  vol: level*exp(-t)*(100/S)^skew
equation: dt(u) + 0.5*vol^2*S^2*hessian(u)[0, 0] - 0.02*S*grad(u)[0] = 0.03*u
terminal: u = max(S - strike, 0)
boundary: u = 0
