"""The backends: where each computes, what it takes, and which one a call gets."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem.statement import Adjoint, Answer, Problem

# A forked child inherits none of torch's OpenMP threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


class Solver(Protocol):
    """What a backend runs. It knows nothing of autograd: `gradients.py` makes it differentiable."""

    def solve(self, problem: Problem, start: Answer | None = None) -> Answer:
        """Solve every row, and check its optimality residual. `start`'s solved rows are guesses."""

    def adjoint(
        self, problem: Problem, answer: Answer, upstream: Tensor, wanted: Collection[str] = ()
    ) -> Adjoint:
        """Solve the system in `gradients.py`, for upstream gradients (B, n) and solved rows."""


@dataclass(frozen=True)
class Backend:
    name: str
    device_type: str | None  # where it computes. None is wherever the inputs are.
    has_kernels: bool = False  # and so checks its terms itself, and can walk over dates
    keeps_float32: bool = False  # and so does not widen it to float64
    takes_cvxpy: bool = False  # constraints written in cvxpy, a full Ξ and a cone solver

    def __str__(self) -> str:
        return self.name

    def computes_on(self, device_type: str) -> bool:
        return self.device_type in (None, device_type)


NUMBA = Backend("numba", "cpu", has_kernels=True)
CUDA = Backend("cuda", "cuda", has_kernels=True)
TORCH = Backend("torch", None, keeps_float32=True)
CVXPYLAYERS = Backend("cvxpylayers", "cpu", takes_cvxpy=True)
BACKENDS = {backend.name: backend for backend in (NUMBA, CUDA, TORCH, CVXPYLAYERS)}
AUTO = "auto"


def choose_backend(asked: str, device: torch.device, needs_cvxpy: bool) -> Backend:
    """The backend for inputs on this device. On a CPU numba was the faster at every size."""
    if asked == AUTO:
        if needs_cvxpy or device.type == "cpu":
            return CVXPYLAYERS if needs_cvxpy else NUMBA
        backend = CUDA if CUDA.computes_on(device.type) else TORCH
    elif asked in BACKENDS:
        backend = BACKENDS[asked]
    else:
        raise InputError(f"Unknown backend {asked!r}. Choose one of {AUTO}, {', '.join(BACKENDS)}.")
    if needs_cvxpy and not backend.takes_cvxpy:
        raise InputError(
            f"The {asked} backend takes no constraints written in cvxpy, no full Ξ and no cone "
            "solver. Use the backend 'cvxpylayers' or 'auto', or state linear limits as exposures."
        )
    if backend is CUDA and not CUDA.computes_on(device.type):
        raise InputError(
            f"The cuda backend solves on a CUDA device, and this problem is on {device}. Move an "
            "input there with .to('cuda'), or give --device cuda, or use the backend 'auto'."
        )
    return backend


def trusted(backend: Backend, device: torch.device) -> Backend:
    """The backend itself, or torch in place of CUDA kernels that failed their trial there."""
    return TORCH if backend is CUDA and not _kernels_work_on(device) else backend


def _kernels_work_on(device: torch.device) -> bool:
    from diffxi.solvers.cuda_backend import trial

    return trial.has_passed(device)


# What `torch.compiler.assume_constant_result` does, without importing the compiler at start-up.
_kernels_work_on._dynamo_marked_constant = True  # type: ignore[attr-defined]
