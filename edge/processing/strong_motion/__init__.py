"""The strong-motion trigger, which needs no pick and no network, and its matching with events."""
