"""The ways on for a row that a solver's first try leaves: recovery, float64, and a cone solver."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from diffxi.constants import RISK, Route, Status
from diffxi.problem import checks, optimality, tensors
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import Answer, Problem
from diffxi.solvers import recovery
from diffxi.solvers.backends import CVXPYLAYERS, NUMBA
from diffxi.solvers.request import Request

logger = logging.getLogger(__name__)

STEEP = 1e4  # the cap's multiplier, times the cap, in sizes of the objective
MOST_CONE_ASSETS = 500  # its linear algebra is dense: past this, one row would take minutes


def by_the_general_method(problem: Problem, request: Request, start: Answer | None) -> Answer:
    answer = request.solver().solve(problem, start)
    return recovered(problem, request, answer, answer.status == Status.FAILED)


def with_pinned_rows(problem: Problem, request: Request, answer: Answer) -> Answer:
    """An interior point takes a cap at the least variance for one with a very steep multiplier."""
    steep = STEEP * tensors.flattened(optimality.typical_force(problem), problem.batch, 1)[:, 0]
    cap = tensors.flattened(problem.max_variance, problem.batch, 0)
    is_steep = (answer.status == Status.BINDING) & (answer.multipliers[:, RISK] * cap > steep)
    if len(rows := is_steep.nonzero()[:, 0]) and problem.mu_hat.dtype == torch.float64:
        part = problem.select(rows)
        found = recovery.at_least_risk(part, request.solver(), request.allowance, request.nearest)[
            0
        ]
        found = found._replace(route=torch.full_like(found.route, Route.RECOVERY))
        is_pinned = found.status == Status.PINNED
        return answer.replaced(rows[is_pinned], found.select(is_pinned))
    return answer


def recovered(problem: Problem, request: Request, answer: Answer, wanted: Tensor) -> Answer:
    """The answer, with another for the `wanted` rows (B,)."""
    if not len(rows := wanted.nonzero()[:, 0]):
        return answer
    left = problem.select(rows).forgiving()
    if problem.mu_hat.dtype != torch.float64:
        found = by_the_general_method(*on_the_host(left, request), None)
        found = found._replace(route=found.route.clamp(min=Route.RECOVERY))
        return answer.replaced(rows, _like(found, answer))
    if request.kernels:
        left, request = on_the_host(left, request)
    found = recovery.recover(left, request.solver(), request.allowance, request.nearest)
    last_resort = _with_unbounded_rows if request.backend.takes_cvxpy else _by_the_cone_solver
    return answer.replaced(rows, _like(last_resort(left, request, found), answer))


def _with_unbounded_rows(problem: Problem, request: Request, answer: Answer) -> Answer:
    """A cone solver only fails on such a row. The kernels can tell why, if they take its terms."""
    rows = (answer.status == Status.FAILED).nonzero()[:, 0]
    if len(rows) and request.constraints is None and "full_xi" not in problem.given:
        status = replace(request, backend=NUMBA).solver().solve(problem.select(rows)).status
        answer.status[rows[status == Status.UNBOUNDED]] = Status.UNBOUNDED
    return answer


def _by_the_cone_solver(problem: Problem, request: Request, answer: Answer) -> Answer:
    is_left = answer.status == Status.FAILED
    if problem.assets > MOST_CONE_ASSETS or not bool(is_left.any()):
        return answer
    rows = is_left.nonzero()[:, 0]
    cones = replace(request, backend=CVXPYLAYERS, is_recorded=False).solver()
    found = cones.solve(problem.select(rows).converted(Tensor.cpu))
    if count := int(found.solved.sum()):
        logger.warning(
            "The cone solver solved %d %s that the %s backend could not. That costs only time.",
            count,
            "problem" if count == 1 else "problems",
            request.backend,
        )
    return answer.replaced(rows, _like(found, answer))


def on_the_host(problem: Problem, request: Request) -> tuple[Problem, Request]:
    """In float64 on the CPU: not every GPU has that type, and a few rows are faster there."""
    was_float32 = problem.mu_hat.dtype != torch.float64
    if problem.mu_hat.is_cpu and not was_float32:
        return problem, request
    problem = problem.converted(lambda term: term.cpu().double())
    if was_float32 and isinstance(problem.sigma, DenseOperator):
        matrix = checks.positive_semidefinite(problem.sigma.matrix, "sigma", request.allowance)
        problem = replace(problem, sigma=DenseOperator(matrix))
    return problem, replace(request, backend=NUMBA)


def _like(answer: Answer, other: Answer) -> Answer:
    pairs = zip(answer, other, strict=True)
    return Answer(*(tensors.moved(new, old.device, old.dtype) for new, old in pairs))


def constraints_conflict(row: Problem, request: Request) -> str | None:
    """A message, if it is the user's own constraints that leave one flat row no portfolio."""
    if request.constraints is None:
        return None
    from diffxi.solvers.cvxpylayers_backend.constraints import conflict

    return conflict(request.constraints, row)
