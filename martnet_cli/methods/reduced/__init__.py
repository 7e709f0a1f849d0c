"""Linear steady problems in blocks: members solved on a grid, and a network that joins them."""
