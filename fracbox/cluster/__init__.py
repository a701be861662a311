"""Reprocessing that is split by time, among local processes or on Dask. Each finished part is kept."""
