"""Writing the formula of a shaped model from the formulas of its problem."""
