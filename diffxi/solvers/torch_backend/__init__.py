"""Problem (4) in batched tensor operations, on the inputs' device. `forward.py` has the outline.

Inside this package a number for each row is a column (B, 1), and the notation is `problem.py`'s.
"""

from diffxi.solvers.torch_backend.backward import adjoint
from diffxi.solvers.torch_backend.forward import min_variance, solve

__all__ = ["adjoint", "min_variance", "solve"]
