"""Catalogues in and out: CSV, QuakeML and NonLinLoc phase files."""
