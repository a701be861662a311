"""The scenes and the labels from which the classifier's regional trees learn."""
