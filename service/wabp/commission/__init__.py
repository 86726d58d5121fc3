"""From a grid to a checked deployment: what `init`, `check` and `place` work out."""
