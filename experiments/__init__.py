"""Named, complete set-ups, chosen with `experiment=NAME`."""
