# Beads released from a slot settle in an optical trap, between walls.
dim: 1
domain: {shape: box, low: -3, high: 3}
time: {end: 3}
parameters:
  D: 0.55
  stiffness: 1.32
  slot: [1, 1.5]
  b: -stiffness*x
equation: dt(u) = D*laplace(u) - div(b*u)
initial: u = where(x[0] > slot[0] and x[0] < slot[1], 2, 0)
boundary: D*dn(u) - dot(b, n)*u = 0
