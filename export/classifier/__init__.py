"""Training the judge, on the pipeline's own candidates at simulated sites."""
