"""Hydra's config groups and the built-in problems."""
