"""Random problem files: that they get right answers, and that they never crash."""
