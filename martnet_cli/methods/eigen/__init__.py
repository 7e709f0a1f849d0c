"""The default method for eigenproblems: ground states, excited states and the verdict."""
