"""Training a shaped model."""
