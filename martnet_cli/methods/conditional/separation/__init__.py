"""Solving a linear problem in a box whose paths move along each axis independently."""
