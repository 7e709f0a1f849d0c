name: conditional
states: auto          # per step: 128, or by the weights for Gauss-Newton
boundary_points: auto # per step: 384, or a tenth of the states for Gauss-Newton
directions: auto      # antithetic pairs per state: all d up to d = 12, else 8
dt: 0                 # the branches' step; 0 takes the limit exactly
gradient: auto        # martingale, or squared where following the martingale would be unstable
constraint: auto      # build in a constant Dirichlet value where that helps, or `penalty`
head_solve: true
drop_idle: true       # leave out coordinates that the solution cannot depend on
walkers: 4096         # eigenproblems only
