# Six coupled quantum rotors in a field. The ground state is neither a Gaussian nor a product.
# Its eigenvalue is from Lanczos's method on a Fourier grid.
dim: 6
domain: {shape: torus, low: 0, high: 2*pi}
parameters: {coupling: 1, field: 0.5}
equation: -laplace(u) - (coupling*sum(cos(x[1:] - x[:-1])) + field*sum(cos(x)))*u = lam*u
exact_eigenvalues: [-2.7780564]
