"""Training data for the trees that classify what the semblance search finds in a swarm."""
