"""Training QNet and the detection transformer as detectors for one surface array."""
