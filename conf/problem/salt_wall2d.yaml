# The nonlinear Poisson-Boltzmann equation, with a wall at four times the thermal voltage.
dim: 2
domain: {shape: box, low: -1, high: 1}
parameters: {kappa: 5}
equation: laplace(u) = kappa^2*sinh(u)
boundary: u = 4
