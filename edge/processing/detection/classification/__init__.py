"""Whether a set of picks is a new event."""
