"""Retraining all of the default bundle, in pieces that each leave one small checkpoint."""
