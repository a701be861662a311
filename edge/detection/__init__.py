"""Scanning every receiver and gathering arrivals into candidates."""
