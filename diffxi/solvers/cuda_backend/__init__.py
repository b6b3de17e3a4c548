"""The kernels on an NVIDIA GPU: `solver` launches them, once `trial` has seen them work there."""
