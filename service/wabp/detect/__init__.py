"""What each device can tell alone: pickup, phases, direction, swing and its own failure."""
