"""The grid: its file, sequence networks, zones and importers."""
