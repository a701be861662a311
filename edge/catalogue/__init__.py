"""Typed records of events, and their forms as rows and files."""
