"""The traffic light."""
