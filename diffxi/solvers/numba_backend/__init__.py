"""The tuned CPU backend: compiled, eight problems to an instruction, and threaded.

Rows are first solved without the cap (`cap_free`). Those that break it go to Newton's method on
their support (`capped`), and any that then miss the optimality test go to `sturdy`.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.solvers.numba_backend import batch, block, threads
from diffxi.solvers.numba_backend.lanes import WIDTH
from diffxi.solvers.problem import Problem, Solution

# Below this many weights, waking another thread costs more than it saves.
THREADED_FROM = 4096


def _address(tensor: Tensor) -> int:
    # Kernels trust these addresses, so this is checked even though callers guarantee it.
    if tensor.dtype != torch.float64 or not tensor.is_cpu or not tensor.is_contiguous():
        raise TypeError("The numba backend takes contiguous float64 tensors on the CPU.")
    return tensor.data_ptr()


def _run(
    kernel: Callable[..., None], problem: Problem, solution: Solution, *others: Tensor
) -> None:
    (rows, n), risk = problem.mu.shape, problem.risk
    count = threads.thread_count() if rows * n >= THREADED_FROM else 1
    # Many shares keep the threads evenly loaded; long ones keep the lanes full.
    share = WIDTH * min(max(rows // (4 * count * WIDTH), 1), 32) if count > 1 else rows
    layout = batch.Layout(
        rows,
        n,
        share if len(risk.sigma) == 1 else 1,
        *(int(len(each) > 1) for each in (problem.xi, problem.cap, risk.sigma)),
        *map(_address, (problem.mu, problem.xi, problem.cap, risk.sigma, risk.lower, risk.upper)),
        *map(_address, (risk.safest, risk.least_variance, solution.weights, solution.multiplier)),
    )
    arguments = tuple(layout), *map(_address, (solution.status, *others))
    threads.run(kernel, arguments, count, block.memory_bytes(n))


def min_variance(sigma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    count, n = sigma.shape[:2]
    weights = sigma.new_empty(count, n)
    memory = np.empty(block.memory_bytes(n), np.uint8)
    for row in range(count):
        addresses = map(_address, (sigma[row], lower, upper, weights[row]))
        if not batch.min_variance_row(n, *addresses, memory.ctypes.data):
            raise SolverError(
                f"The minimum-variance portfolio of covariance {row} was not found. "
                "Shrink that matrix a little toward its diagonal."
            )
    return weights


def solve(problem: Problem) -> Solution:
    mu = problem.mu
    solution = Solution(torch.empty_like(mu), mu.new_empty(len(mu)), mu.new_empty(len(mu)))
    _run(batch.solve_rows, problem, solution)
    return solution


def adjoint(problem: Problem, solution: Solution, upstream: Tensor) -> tuple[Tensor, Tensor]:
    u, w = torch.empty_like(upstream), torch.empty_like(solution.multiplier)
    _run(batch.adjoint_rows, problem, solution, upstream, u, w)
    return u, w
