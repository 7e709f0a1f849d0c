# A wave and a saddle along two oblique directions, so that every coordinate acts on every other.
dim: 1000
domain: {shape: ball, radius: 1}
parameters:
  p: cos(linspace(0, 9, d))
  q: sin(linspace(0, 40, d))^2
  wave: sin(dot(p + q, x))
  answer: wave + dot(p, x)*dot(q, x)
equation: laplace(u) - u = 2*dot(p, q) - dot(p + q, p + q)*wave - answer
boundary: u = answer
exact: answer
