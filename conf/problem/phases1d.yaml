# The Allen-Cahn equation: two phases part, with thin walls between them.
dim: 1
domain: {shape: box, low: -1, high: 1}
time: {end: 1}
parameters: {D: 0.001, rate: 5, tilt: 0}
equation: dt(u) = D*laplace(u) + rate*(u - u^3)
initial: u = x[0]^2*cos(pi*x[0]) + tilt*sin(pi*x[0])
boundary: u = -1
