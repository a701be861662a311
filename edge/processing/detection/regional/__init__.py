"""A second look at a few seconds: in the whole region, and at slower time scales too."""
