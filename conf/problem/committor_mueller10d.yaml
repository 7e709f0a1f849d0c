# committor_mueller2d in a bath of eight stiff harmonic coordinates (Li, Lin and Ren, 2019).
dim: 10
domain:
  shape: difference
  of:
    - shape: box
      low: [-1.5, -0.5, -1, -1, -1, -1, -1, -1, -1, -1]
      high: [1.2, 2, 1, 1, 1, 1, 1, 1, 1, 1]
    - {shape: level, name: start, inside: "norm(x[:2] - [-0.558, 1.442]) < 0.1", low: -3, high: 3}
    - {shape: level, name: goal, inside: "norm(x[:2] - [0.623, 0.028]) < 0.1", low: -3, high: 3}
parameters:
  kT: 10
  height: [-200, -100, -170, 15]
  a: [-1, -1, -6.5, 0.7]
  b: [0, 0, 11, 0.6]
  c: [-10, -10, -6.5, 0.7]
  p: x[0] - [1, 0, -0.5, -1]
  q: x[1] - [0, 0.5, 1.5, 1]
  V: sum(height*exp(a*p^2 + b*p*q + c*q^2)) + 200*sum(x[2:]^2)
equation: kT*laplace(u) - dot(grad(V), grad(u)) = 0
boundary:
  - {part: start, condition: u = 0}
  - {part: goal, condition: u = 1}
  - condition: dn(u) = 0
