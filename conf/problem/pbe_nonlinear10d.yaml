# Nonlinear Poisson-Boltzmann equation in a ball (Cai, He and Margolis, test 4).
dim: 10
domain: {shape: ball, center: 0, radius: 1}
parameters:
  alpha: 2
equation: -laplace(u) + sinh(u) = -2*alpha*d + sinh(alpha*dot(x, x))
boundary: u = alpha
exact: alpha*dot(x, x)
