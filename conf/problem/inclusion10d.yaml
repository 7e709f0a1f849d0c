# A round inclusion that conducts 100 times better than the ball around it, in a uniform field.
dim: 10
domain: {shape: ball, radius: 1}
parameters:
  radius: 0.5
  contrast: 100
  r: norm(x)
  dipole: radius^d*(1 - contrast)/(contrast + d - 1)
equation: div(where(r < radius, contrast, 1)*grad(u)) = 0
boundary: u = x[0]
exact: x[0]*(1 + dipole/max(r, radius)^d)/(1 + dipole)
