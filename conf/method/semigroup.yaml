name: semigroup
batch: 128       # paths per step
time_steps: 20   # of each path
