"""Training the classifier on the pipeline's own candidates at simulated sites."""
