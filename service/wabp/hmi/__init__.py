"""The read-only browser view and fault reports."""
