"""Diffusion paths: steps, exits and reflection, the HDF5 store, streaming."""
