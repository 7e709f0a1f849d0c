"""The methods that the paper reviews, one to a file."""
