"""Values, gradients and integrals to any accuracy: paths correct what the model gets wrong."""
