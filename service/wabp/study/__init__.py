"""Campaigns of simulated faults and disturbances through the engine, judged against the truth."""
