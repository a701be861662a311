"""The runtime: everything between time-stamped samples and a published event."""
