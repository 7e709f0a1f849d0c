# Weights in scaled units, so that they suit any problem.
martingale: 1
boundary: 100  # Dirichlet misfit
flux: 3        # Neumann and Robin misfit, beside the martingale's local-time term
