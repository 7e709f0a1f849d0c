"""Errors, limits, random streams and file handling that every other part uses."""
