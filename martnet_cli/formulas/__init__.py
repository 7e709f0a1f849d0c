"""Formulas: their syntax, their values, their derivatives and where they are sharp."""
