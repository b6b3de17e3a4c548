"""`python -m diffxi.solvers.compiler simd|warp UNIT` writes one compiled unit to its output."""

import gc
import os
import sys

if __name__ == "__main__":
    gc.disable()  # the process is short, and collecting would take a fifth of its time
    from diffxi.solvers.compiler import frontend
    from diffxi.solvers.compiler.simd import Simd
    from diffxi.solvers.compiler.warp import Warp

    kind, unit = sys.argv[1:]
    sys.stdout.buffer.write(frontend.compiled(unit, Simd() if kind == "simd" else Warp()))
    sys.stdout.buffer.flush()
    os._exit(0)  # without taking numba's objects apart, which takes a second
