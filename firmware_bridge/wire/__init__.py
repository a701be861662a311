"""Wire formats: one module each, behind `WireFormat`."""
