"""Networks, and the generator of the diffusion applied to them."""
