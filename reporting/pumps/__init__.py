"""The pumps' curves, from a service company's files or live."""
