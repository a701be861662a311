"""Statics of a stacked array, by cross-correlation of the waves of shots or of strong events."""
