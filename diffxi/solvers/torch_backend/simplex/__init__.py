"""The paper's problem: solve without the cap, then take Newton steps on the assets held."""

from diffxi.solvers.torch_backend.simplex.backward import adjoint
from diffxi.solvers.torch_backend.simplex.forward import solve

__all__ = ["adjoint", "solve"]
