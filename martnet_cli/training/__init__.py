"""One loop for every method, with checkpoints, metrics and the run's folder."""
