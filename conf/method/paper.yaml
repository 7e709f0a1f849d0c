name: paper
batch: ${published.batch}  # paths per epoch: a number, or [least, most]
batch_per_step: false      # a new batch for each time step
batching: blind            # or local: each batch is of paths that are near one another
k: ${published.k}          # steps of the trapezoid rule; 0 is one step of the left-end rule
boundary_points: 2000
constraint: penalty        # or auto: in an eigenproblem, a factor makes u = 0 on the boundary
# Eigenproblems only.
eigenvalue: ${published.eigenvalue}  # scalar or network
eigenvalue_start: 0
mollifier: 0.45454545454545453       # alpha = 5/11, in `space`
normal_points: ${published.normal_points}
normal_value: ${published.normal_value}
normal_power: 1
divide_by_dt: ${published.divide_by_dt}
