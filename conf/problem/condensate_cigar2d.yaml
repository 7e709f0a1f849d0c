# A strongly repulsive condensate in a long trap.
dim: 2
domain: {shape: space}
parameters: {ratio: 4, g: 200}
equation: -0.5*laplace(u) + 0.5*(x[0]^2 + ratio^2*x[1]^2)*u + g*u^3 = lam*u
normalize: l2
exact_eigenvalues: [16.2972295]
