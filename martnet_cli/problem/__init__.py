"""Problem files: formulas, the equation and the boundary conditions."""
