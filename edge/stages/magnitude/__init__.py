"""The size of an event."""
