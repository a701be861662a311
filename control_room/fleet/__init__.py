"""Listening to the boxes, and keeping what they say."""
