"""Phase probabilities on every receiver, all the time."""
