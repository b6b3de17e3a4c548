"""Why a row has no portfolio, with a remedy."""

import math

import torch

from diffxi.errors import DiffxiError, InfeasibleError, InputError, SolverError
from diffxi.problem.conflicts import conflict
from diffxi.problem.solution import Status
from diffxi.problem.statement import FAR, RISK, Answer, Problem
from diffxi.solvers import recovery, routes
from diffxi.solvers.request import Request

_NEAREST = 'Or pass on_infeasible="nearest".'


def require_solved(problem: Problem, request: Request, answer: Answer) -> None:
    if problem.rows and int(answer.status.max()) >= Status.FAILED:
        raise error_of(problem, request, answer, int((~answer.solved).nonzero()[0]))


def error_of(problem: Problem, request: Request, answer: Answer, index: int) -> DiffxiError:
    """For the row at this index of the flattened batch."""
    status, count = Status(int(answer.status[index])), int((~answer.solved).sum())
    where = f"Row {index} of the flattened batch ({count} in all)"
    where = "The portfolio" if problem.rows == 1 else where
    if status == Status.UNBOUNDED:
        return InputError(
            f"{where} has a weight past {FAR:g}: nothing limits a riskless position, such as one "
            "between identical assets. Give finite bounds or max_gross, and weights as fractions "
            "of wealth."
        )
    if status == Status.FAILED:
        remedy = "narrow the range of xi and sigma, or loosen a limit that leaves almost no room"
        if request.constraints is not None:
            remedy = f"check that your constraints agree with the other limits, {remedy}"
        return SolverError(
            f"{where} missed the optimality tolerance on every route. Please {remedy}."
        )
    row = problem.select(torch.tensor([index], device=answer.status.device))
    return infeasible(_conflict(*routes.on_the_host(row, request)), index, count, problem.rows)


def infeasible(cause: str, index: int, count: int, rows: int) -> InfeasibleError:
    """The error for `count` infeasible rows, of which this is the first."""
    where = f"Row {index} of the flattened batch is infeasible ({count} of {rows} are). "
    return InfeasibleError(cause if rows == 1 else where + cause)


def cap_conflict(cap: float, least: float) -> str:
    return (
        f"The risk cap {cap:.10g} is infeasible: the least variance attainable is {least:.10g}. "
        "Raise max_variance (--max-variance) to at least that. It is a variance per period, in "
        "the units of sigma."
    )


def _conflict(row: Problem, request: Request) -> str:
    backend, cap = request.solver(), float(row.max_variance)
    calmest = recovery.least_risk(row.without("max_turnover"), backend)
    if not bool(calmest.solved):
        return str(conflict(row, request.exposure_names))
    least = float(recovery.variance_of(row, calmest.weights))
    if cap < least * (1 - request.allowance) or float(row.max_turnover) == math.inf:
        return f"{cap_conflict(cap, least)} {_NEAREST}"
    idlest = recovery.least_turnover(row, backend)
    needed = recovery.turnover_of(row, (idlest if bool(idlest.solved) else calmest).weights)
    is_on_cap = not bool(idlest.solved) or float(idlest.prices[0, RISK]) > 0
    rival = f"the risk cap max_variance of {cap:g}" if is_on_cap else "the other limits"
    return (
        f"max_turnover of {float(row.max_turnover):g} conflicts with {rival}: the least turnover "
        f"that meets them all from these holdings is {float(needed):.10g}. Raise max_turnover "
        f"(--max-turnover) to at least that. {_NEAREST}"
    )
