"""A check of the GPU paths, for any machine with CUDA and PyTorch. It needs no network."""
