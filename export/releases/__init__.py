"""Making and serving a signed update repository. It needs no torch."""
