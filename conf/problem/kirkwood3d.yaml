# A charge off the centre of a molecule of low dielectric constant, in salt water: the linear
# Poisson-Boltzmann equation. Kirkwood's series (J. Chem. Phys. 2, 351, 1934) solves it.
dim: 3
domain: {shape: ball, radius: 2}
parameters:
  inside: norm(x) < 1
  eps: where(inside, 2, 80)
  kappa: 1
  width: 0.05
  charge: exp(-sum((x - [0.3, 0, 0])^2)/width^2)/(sqrt(pi)*width)^3
equation: -div(eps*grad(u)) + where(inside, 0, 80*kappa^2)*u = 4*pi*charge
boundary: u = 0
