# Ten years of consuming and saving, with assets x[0] and a random income x[1]. The answer is a quadratic.
dim: 2
domain: {shape: space}
time: {end: 10}
parameters: {interest: 0.05, bliss: 90, risk: 0.005, discount: 0.02}
equation: dt(u) + (interest*x[0] + x[1] - bliss)*grad(u)[0] + grad(u)[0]^2/4 + risk*x[1]^2*hessian(u)[1, 1] = discount*u
terminal: u = -x[0]^2
region: {shape: box, low: [80, 8], high: [120, 12]}
