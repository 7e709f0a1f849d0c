# sine_gordon100d as a chain of any length, with coefficients from a formula.
dim: 1000
domain: {shape: ball, center: 0, radius: 1}
parameters:
  c: 1.4*sin(linspace(0, d, d - 1)^2)
  p: x[:-1]
  q: x[1:]
  z: p + cos(q) + q*cos(p)
  zp: 1 - q*sin(p)
  zq: cos(p) - sin(q)
  bump: 1 - dot(x, x)
  pairs: dot(c, sin(z))
  pairs_laplacian: -dot(c, cos(z)*(q*cos(p) + cos(q)) + sin(z)*(zp^2 + zq^2))
  pairs_radial: dot(c, cos(z)*(p*zp + q*zq))
equation: laplace(u) + sin(u) = bump*pairs_laplacian - 4*pairs_radial - 2*d*pairs + sin(bump*pairs)
boundary: u = 0
exact: bump*pairs
