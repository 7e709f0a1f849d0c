# The least cost of steering a noisy state q in six dimensions towards either of two goals.
coordinates: {q: 6}
domain: {shape: space}
time: {end: 1}
parameters:
  home: [1.2, -0.4, 0.9, 0.3, -0.8, 0.5]
  depot: [-1.1, 0.7, -0.2, -1.0, 0.6, 0.1]
  a: [0.9, 0.3, 0.5, 0.2, 0.7, 0.4]
  b: [0.6, 0.8, 0.2, 0.5, 0.3, 0.9]
equation: u_t + 0.5*laplace(u) = 0.5*dot(grad(u), grad(u))
terminal: u = min(dot(a, (q - home)^2), dot(b, (q - depot)^2))
region: {shape: box, low: -1, high: 1}
