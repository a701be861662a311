"""Ray-based synthetic seismograms, for training and for simulated sites."""
