"""Learning parameters and state together, one observation at a time."""
