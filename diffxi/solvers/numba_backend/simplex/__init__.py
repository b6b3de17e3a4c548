"""The paper's problem, eight rows to an instruction.

Rows are first solved without the cap (`cap_free`). Those that break it go to Newton's method on
their support (`capped`). No lane ever reads another, so no row's answer depends on its neighbours.
"""

import torch
from torch import Tensor

from diffxi.problem.solution import Status
from diffxi.problem.statement import Adjoint, Answer
from diffxi.solvers.numba_backend import threads
from diffxi.solvers.numba_backend.lanes import WIDTH
from diffxi.solvers.numba_backend.simplex import batch, block
from diffxi.solvers.numba_backend.threads import address
from diffxi.solvers.simplex import SimplexProblem

# Below this many weights, waking another thread costs more than it saves.
THREADED_FROM = 2048


def _run(kernel: threads.Kernel, problem: SimplexProblem, answer: Answer, *others: Tensor) -> None:
    (rows, n), risk = problem.mu.shape, problem.risk
    count = threads.thread_count() if rows * n >= THREADED_FROM and rows > WIDTH else 1
    # Many shares keep the threads evenly loaded; long ones keep the lanes full.
    share = WIDTH * min(max(rows // (4 * count * WIDTH), 1), 32) if count > 1 else rows
    layout = batch.Layout(
        rows,
        n,
        share,
        *(int(len(each) > 1) for each in (problem.xi, problem.cap)),
        *map(address, (problem.mu, problem.xi, problem.cap, risk.sigma, risk.lower, risk.upper)),
        *map(address, answer),
    )
    threads.run(kernel, (tuple(layout), *map(address, others)), count, block.memory_bytes(n))


def solve(problem: SimplexProblem) -> Answer:
    """A row is FAILED if the kernels leave it, and INFEASIBLE if its cap leaves no room."""
    mu, rows = problem.mu, len(problem.mu)
    counts = mu.new_zeros((3, rows), dtype=torch.int64).unbind()
    answer = Answer(torch.empty_like(mu), mu.new_zeros(rows, 4), *counts)
    _run(batch.solve_without_cap, problem, answer)
    # Only now is the least variance needed, and with many assets it is costly.
    if int(answer.status.max()) > Status.SLACK:
        _run(batch.solve_on_cap, problem, answer, problem.risk.min_variance)
    return answer


def adjoint(problem: SimplexProblem, answer: Answer, upstream: Tensor) -> Adjoint:
    """For the rows that `solve` finished. The others get zeros."""
    u, w = torch.zeros_like(upstream), torch.zeros_like(answer.prices)
    _run(batch.adjoint_rows, problem, answer, upstream, u, w)
    return Adjoint(u, w)
