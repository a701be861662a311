"""The statistics of each frac stage's events. The control room's page and the report both take theirs from here."""
