"""From a candidate to picks with errors."""
