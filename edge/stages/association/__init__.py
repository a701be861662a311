"""Gathering arrivals into candidates."""
