# Linear Poisson-Boltzmann equation in a ball (Cai, He and Margolis, test 3).
dim: 100
domain: {shape: ball, center: 0, radius: 1}
parameters:
  c: -1
  omega: 2
  waves: sum(cos(omega*x))
equation: laplace(u) + c*u = (c - omega^2)*waves
boundary: u = waves
exact: waves
