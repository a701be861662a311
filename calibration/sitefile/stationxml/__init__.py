"""FDSN StationXML 1.0 to 1.2, read without ObsPy."""
