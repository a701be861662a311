"""Recorded files: one module per format, merged in time by `Recording`.

A format's module has `recognises(head: bytes) -> bool` and `read(path: Path, reading: Reading) -> list[Contents]`, and
is listed in `_FORMATS` in `gather.py`. docs/development.md has an example.
"""
