# -laplace(u) - div(u*grad(W)) + c*u = lam*u with W = a*|x|^2, which is not self-adjoint
# (Cai, He and Margolis, section 5.2.2). c only shifts the spectrum, whose gap is 2*a.
dim: 200
domain: {shape: space}
parameters:
  a: 1
  c: d
equation: -laplace(u) - 2*a*dot(x, grad(u)) - 2*a*d*u + c*u = lam*u
exact: exp(-a*dot(x, x))
exact_eigenvalues: [c]
