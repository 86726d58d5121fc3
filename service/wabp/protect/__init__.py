"""The engine, which turns snapshots into events."""
