"""Events to subscribers and to disk."""
