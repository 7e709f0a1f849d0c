"""`make gpu-check`: every kind of problem on a GPU, beside the same machine's CPU."""
