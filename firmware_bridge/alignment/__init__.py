"""Frames of any length, rate and order to blocks on one sample grid."""
