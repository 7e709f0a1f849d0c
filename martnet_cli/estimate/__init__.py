"""The error of a model, as the mean of its residual summed along paths."""
