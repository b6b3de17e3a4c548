"""What a backend provides, and which one a call gets."""

import importlib
import os
from functools import cache
from typing import Any, Protocol

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem.statement import Adjoint, Answer, Problem

BACKENDS = ("auto", "numba", "torch", "cvxpylayers")

# A forked child inherits none of torch's OpenMP threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


class Backend(Protocol):
    """A solver that knows nothing of autograd. `gradients.py` makes it differentiable."""

    def solve(self, problem: Problem, start: Answer | None = None) -> Answer:
        """Solve every row, and check its optimality residual. `start`'s solved rows are guesses."""

    def adjoint(self, problem: Problem, answer: Answer, upstream: Tensor) -> Adjoint:
        """Solve the system in `gradients.py`, for upstream gradients (B, n)."""


def choose_backend(asked: str, device: torch.device, needs_cvxpy: bool) -> str:
    """The backend to use. On a CPU numba was the faster at every size measured."""
    if asked not in BACKENDS:
        raise InputError(f"Unknown backend {asked!r}. Choose one of {', '.join(BACKENDS)}.")
    if needs_cvxpy and asked in ("numba", "torch"):
        raise InputError(
            f"The {asked} backend takes no constraints written in cvxpy, no full Ξ and no cone "
            "solver. Use the backend 'cvxpylayers' or 'auto', or state linear limits as exposures."
        )
    if asked != "auto":
        return asked
    return "cvxpylayers" if needs_cvxpy else "numba" if device.type == "cpu" else "torch"


@cache
def imported(backend: str, part: str = "general") -> Any:
    """A backend's module. It is imported on first use: numba and cvxpy each take a second."""
    return importlib.import_module(f"diffxi.solvers.{backend}_backend.{part}")
