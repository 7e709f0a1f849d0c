"""The commands. Nothing outside this folder knows Hydra."""
