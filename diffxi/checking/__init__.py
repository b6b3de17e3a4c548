"""Checking the solver on a device: for `diffxi check`, and for the CUDA kernels' first trial."""
