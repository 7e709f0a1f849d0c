"""The parameters of a family that match measurements, and how far they can be trusted."""
