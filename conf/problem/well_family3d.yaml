# The lowest level of an anharmonic well, for every strength of its quartic terms and their coupling.
dim: 3
domain: {shape: space}
parameters:
  a: {low: 0.05, high: 0.5}
  b: {low: 0, high: 0.3}
  omega: [1, 1.2, 1.5]
  W: [[0.6, 0.8, 0], [0, 0.6, -0.8], [0.8, 0, 0.6]]
equation: -0.5*laplace(u) + (0.5*sum((omega*x)^2) + a*sum(x^4) + b*sum((W @ x)^4))*u = lam*u
