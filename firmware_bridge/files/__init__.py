"""Recorded files: one module per format, merged in time by `Recording`."""
