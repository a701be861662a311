"""Traveltimes through a velocity model, and the tables made of them."""
