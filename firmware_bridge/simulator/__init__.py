"""A digitizer made of software."""
