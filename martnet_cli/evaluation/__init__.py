"""Errors against an exact solution, and estimates without one."""
