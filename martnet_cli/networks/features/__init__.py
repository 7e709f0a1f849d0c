"""Functions of the point that are found from a problem and spare the network from learning them."""
