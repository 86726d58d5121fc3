"""From devices' channels to snapshots aligned in time."""
