"""Alarms, the record of each box's light and health, and the webhook."""
