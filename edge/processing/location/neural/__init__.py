"""Locating from waveforms, with networks that are trained for one site."""
