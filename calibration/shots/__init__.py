"""Calibrating a site from shots at known positions."""
