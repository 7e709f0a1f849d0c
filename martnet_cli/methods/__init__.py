"""The losses: the paper's, the conditional one, and their eigenproblem forms."""
