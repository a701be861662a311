"""Analysts' picks and their consensus."""
