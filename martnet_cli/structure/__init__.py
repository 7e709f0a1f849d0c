"""What martnet finds in a problem, one file each, and the plan of what it does about them."""
