"""Recorded files as measurements."""
