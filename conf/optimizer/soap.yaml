name: soap
lr: 1e-2
full_rate_steps: 12000  # a longer run has a lower lr
betas: [0.9, 0.9]
refresh: 20        # steps between updates of SOAP's basis
warmup: 50
linear_decay: 0.8  # the last fraction of the run, over which lr falls to zero
linear_decay_power: 2  # the straight line is raised to this, for a longer time at small rates
decay: 1           # lr is multiplied by this every decay_every steps, and at each of extra_decays
decay_every: 100
extra_decays: []
