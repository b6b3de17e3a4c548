"""The general method on the CPU: it hands a problem's tensors to the kernels of `rows.py`."""

import math

import torch
from torch import Tensor

from diffxi.problem import optimality, tensors
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import TERMS, Adjoint, Answer, Problem
from diffxi.problem.terms import RANKS
from diffxi.solvers.numba_backend import rows, threads
from diffxi.solvers.numba_backend.program import DENSE, Shape
from diffxi.solvers.numba_backend.threads import address

# Below this many weights, waking another thread costs more than it saves.
THREADED_FROM = 128


def solve(problem: Problem, start: Answer | None = None) -> Answer:
    """Solve every row, and check its optimality residual."""
    answer = Answer.unsolved(problem) if start is None else Answer(*map(Tensor.clone, start))
    _run(rows.solve_rows, problem, *answer)
    return answer


def adjoint(problem: Problem, answer: Answer, upstream: Tensor) -> Adjoint:
    u, w = torch.empty_like(answer.weights), torch.empty_like(answer.prices)
    binding = optimality.binding_limits(problem, answer).double()
    _run(rows.adjoint_rows, problem, answer.weights, answer.prices, binding, upstream, u, w)
    return Adjoint(u, w)


def _run(kernel: threads.Kernel, problem: Problem, *arrays: Tensor) -> None:
    sigma = problem.sigma
    if isinstance(sigma, DenseOperator):
        factors, ranked = DENSE, [(sigma.matrix, 2), *[(sigma.variances, 1)] * 2]
    else:
        factors = sigma.root.shape[-2]
        ranked = [(sigma.root, 2), (sigma.specific, 1), (sigma.variances, 1)]
    ranked += [(getattr(problem, name), RANKS[name]) for name in TERMS]
    values = [term.contiguous() for term, _ in ranked]
    shapes = [term.shape[: term.ndim - rank] for term, rank in ranked]
    places = {
        shape: tensors.own_rows(shape, problem.batch, problem.mu_hat).contiguous()
        for shape in set(shapes)
        if math.prod(shape) > 1
    }
    flags = "budget" in problem.given, problem.charges_trades, "max_gross" in problem.given
    shape = tuple(
        Shape(problem.rows, problem.assets, factors, problem.limits - 4, *map(int, flags))
    )
    arguments = (
        shape,
        tuple(map(address, values)),
        tuple(address(places[each]) if each in places else 0 for each in shapes),
        tuple(map(address, arrays)),
    )
    wanted = problem.rows if problem.rows * problem.assets >= THREADED_FROM else 1
    threads.run(kernel, arguments, wanted, rows.memory_bytes(shape))
