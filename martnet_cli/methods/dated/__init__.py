"""Exercise dates: the value of waiting is learned from date to date, with no derivatives."""
