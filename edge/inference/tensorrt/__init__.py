"""The native TensorRT back end, for versions 8.6, 10 and 11."""
