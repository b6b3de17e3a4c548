"""Why a row has no portfolio, with a remedy."""

import math

from diffxi.constants import FAR, RISK, Status
from diffxi.errors import DiffxiError, InfeasibleError, InputError, SolverError
from diffxi.problem.conflicts import conflict
from diffxi.problem.statement import Answer, Problem
from diffxi.solvers import fallbacks, recovery
from diffxi.solvers.request import Request

_NEAREST = 'Or pass on_infeasible="nearest".'


def error_of(
    problem: Problem, request: Request, answer: Answer, index: int | None = None
) -> DiffxiError:
    """For the row at this index of the flattened batch, or else for the first bad one."""
    index = int((~answer.solved).nonzero()[0]) if index is None else index
    row = problem.select(answer.status.new_full((1,), index)).forgiving()
    status, count = Status(int(answer.status[index])), int((~answer.solved).sum())
    where = f"Row {index} of the flattened batch ({count} in all)"
    where = "The portfolio" if problem.rows == 1 else where
    if status == Status.UNBOUNDED:
        return InputError(
            f"{where} has a weight past {FAR:g}: nothing limits a riskless position, such as one "
            "between identical assets, or nothing limits risk. Give finite bounds, max_gross, a "
            "cap or a risk aversion, and weights as fractions of wealth."
        )
    if status == Status.FAILED:
        remedy = "narrow the range of xi and sigma, or loosen a limit that leaves almost no room"
        if request.constraints is not None:
            if cause := fallbacks.constraints_conflict(row, request):
                return _infeasible(cause, index, count, problem.rows)
            remedy = f"check that your constraints agree with the other limits, {remedy}"
        return SolverError(
            f"{where} missed the optimality tolerance on every route. Please {remedy}."
        )
    return _infeasible(_conflict(*fallbacks.on_the_host(row, request)), index, count, problem.rows)


def _infeasible(cause: str, index: int, count: int, rows: int) -> InfeasibleError:
    """The error for `count` infeasible rows, of which this is the first."""
    where = f"Row {index} of the flattened batch is infeasible ({count} of {rows} are). "
    return InfeasibleError(cause if rows == 1 else where + cause)


def _cap_conflict(cap: float, least: float) -> str:
    return (
        f"The risk cap {cap:.10g} is infeasible: the least variance attainable is {least:.10g}. "
        "Raise max_variance (--max-variance) to at least that. It is a variance per period, in "
        "the units of sigma."
    )


def _conflict(row: Problem, request: Request) -> str:
    solver, cap = request.solver(), float(row.max_variance)
    safest = recovery.least_risk(row.without("max_turnover"), solver)
    if not bool(safest.solved):
        return str(conflict(row, request.exposure_names))
    least = float(recovery.variance_of(row, safest.weights))
    if cap < least * (1 - request.allowance) or float(row.max_turnover) == math.inf:
        return f"{_cap_conflict(cap, least)} {_NEAREST}"
    nearest = recovery.least_turnover(row, solver)
    needed = recovery.turnover_of(row, (nearest if bool(nearest.solved) else safest).weights)
    is_on_cap = not bool(nearest.solved) or float(nearest.multipliers[0, RISK]) > 0
    rival = f"the risk cap max_variance of {cap:g}" if is_on_cap else "the other limits"
    return (
        f"max_turnover of {float(row.max_turnover):g} conflicts with {rival}: the least turnover "
        f"that meets them all from these holdings is {float(needed):.10g}. Raise max_turnover "
        f"(--max-turnover) to at least that. {_NEAREST}"
    )
