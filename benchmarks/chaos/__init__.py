"""Faults drawn at random against real boxes, brokers and control rooms on loopback."""
