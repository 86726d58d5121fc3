"""Wide-area backup protection and fault location for transmission grids."""
