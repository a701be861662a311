"""Reading and writing a site file and its tables."""
