"""Fault location, with a module for each method."""
