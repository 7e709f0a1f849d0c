"""Solving with point sources, which are added wherever the defect is largest."""
