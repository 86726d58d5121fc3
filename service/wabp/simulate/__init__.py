"""Faults and disturbances on a grid, as instruments would record them."""
