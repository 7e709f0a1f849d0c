"""Answers to the built-in problems that have no `exact`. They share no code with martnet."""
