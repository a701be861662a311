"""The stack on surface arrays."""
