"""The steps of the method. `edge/pipeline.py` calls them in their order."""
