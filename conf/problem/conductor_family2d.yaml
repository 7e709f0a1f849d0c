# A heated plate of 16 blocks, for every conductivity of each.
coordinates: [x, y]
domain: {shape: box, low: 0, high: 1}
parameters:
  k: {low: 0.5, high: 2, size: 16}
  left: [0, 0.25, 0.5, 0.75, 0, 0.25, 0.5, 0.75, 0, 0.25, 0.5, 0.75, 0, 0.25, 0.5, 0.75]
  right: [0.25, 0.5, 0.75, 1, 0.25, 0.5, 0.75, 1, 0.25, 0.5, 0.75, 1, 0.25, 0.5, 0.75, 1]
  bottom: [0, 0, 0, 0, 0.25, 0.25, 0.25, 0.25, 0.5, 0.5, 0.5, 0.5, 0.75, 0.75, 0.75, 0.75]
  top: [0.25, 0.25, 0.25, 0.25, 0.5, 0.5, 0.5, 0.5, 0.75, 0.75, 0.75, 0.75, 1, 1, 1, 1]
  q: [1, 0, 0]
  within: (left <= x)*(x < right)*(bottom <= y)*(y < top)
equation: div((1 + dot(k - 1, within))*grad(u)) = -(q[0] + q[1]*x + q[2]*y)
boundary: u = 0
