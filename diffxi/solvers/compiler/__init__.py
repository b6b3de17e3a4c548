"""From the kernels' Python source to machine code for the CPU, and to PTX for CUDA.

`builds` is what the rest of diffxi calls. It runs each compilation in a process of its own, and
keeps the result. There `frontend` has numba write LLVM's IR, for a `Target`: `simd` or `warp`.
"""
