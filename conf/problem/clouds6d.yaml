# Three clouds of particles, stirred and spread: the Fokker-Planck equation forward in time.
dim: 6
domain: {shape: space}
time: {end: 1}
parameters:
  B:
    - [-0.5, 0.1, -0.2, 0.6, -0.4, 0.3]
    - [-0.1, -1.3, 0.3, 0.4, 0.4, 0.5]
    - [0.2, -0.3, -0.7, 1.5, 0.7, 0.3]
    - [-0.6, -0.4, -1.5, -0.8, -0.4, 0.6]
    - [0.4, -0.4, -0.7, 0.4, -1.4, -0.6]
    - [-0.3, -0.5, -0.3, -0.6, 0.6, -1.0]
  M:
    - [-1.0, 0.1, 1.1, -1.2, 0.7, 0.1]
    - [-0.5, 1.6, 0.6, -1.0, 0.1, 0.5]
    - [-0.2, 0.5, -0.1, 0.5, 1.2, -0.5]
equation: dt(u) = -div((B @ x)*u) + 0.5*laplace(u)
initial: u = mean(exp(-2*sum((x - M)^2, 1)))/(pi/2)^(d/2)
region: {shape: box, low: -2.5, high: 2.5}
