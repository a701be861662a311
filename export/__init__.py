"""The training side: networks, training and export to a model bundle."""
