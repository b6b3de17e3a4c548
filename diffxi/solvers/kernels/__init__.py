"""The solver's kernels: one source, which `compiler/` builds for the CPU and for CUDA.

`lanes` is the language that they are written in. `forward` and `backward` run the general method,
and `simplex/` solves the paper's problem. Nothing here imports torch or numba.
"""
