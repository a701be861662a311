"""The features of a picked candidate, and the classifier's confidence that it is an event."""
