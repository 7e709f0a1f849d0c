"""The conditional method with time as one more coordinate."""
