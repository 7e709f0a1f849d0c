"""A model that is a formula of the problem's own, with the outputs of networks inside it."""
