mode: store     # store: write a file and train from it; stream: make paths as training goes
file: null      # by default paths.h5 in the run's folder
seed: 0
paths: auto     # enough for about 260,000 states
dt: auto        # 1/16 of the mean exit time
horizon: auto
start: mixture  # mixture, uniform, radial, center, a point, or a list of points
drift: true     # false moves the drift from the paths into the integrand
paced: true     # even out a diffusion or drift that varies widely, by a change of clock
refresh: 512    # steps between changes of the paths in memory
memory_mb: 256  # how much of them is in memory at once
