steps: auto             # the method's own number, or more for max_seconds or a small tolerance
max_seconds: null       # the learning rate then decays within this time
tolerance: 1e-4         # stop once the relative defect on fresh states is smaller; 0 never stops
stop_stalled: true      # also stop once more steps would not help
checkpoint_every: 1000
log_every: auto
figures: true
tensorboard: false      # also log the metrics to the run's tensorboard/ folder
