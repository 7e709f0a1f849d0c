# The lowest eigenpair of the Laplacian in a cube (Cai, He and Margolis, section 5.2.1).
dim: 10
domain: {shape: box, low: -1, high: 1}
equation: -laplace(u) = lam*u
boundary: u = 0
exact: prod(cos(pi*x/2))
exact_eigenvalues: [d*(pi/2)^2]
