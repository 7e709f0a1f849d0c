steps: auto             # 12,000, or 4,000 for an eigenproblem
max_seconds: null       # the learning rate then decays within this time
tolerance: 1e-4         # stop once the relative defect on fresh states is smaller; 0 never stops
checkpoint_every: 1000
log_every: auto
figures: true
tensorboard: false      # also log the metrics to the run's tensorboard/ folder
