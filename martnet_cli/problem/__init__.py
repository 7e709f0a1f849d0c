"""What the user stated: the equation, its conditions and its time, and whether they make sense."""
