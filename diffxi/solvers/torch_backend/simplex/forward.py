"""The outline: solve without the cap, then take Newton steps."""

import torch
from torch import Tensor

from diffxi.problem.solution import Route, Status
from diffxi.problem.statement import Answer
from diffxi.problem.tensors import dot, ratio
from diffxi.solvers.simplex import SimplexProblem
from diffxi.solvers.torch_backend.simplex import newton, optimality, uncapped
from diffxi.solvers.torch_backend.simplex.rows import ScaledRows, parts, scaled


def solve(problem: SimplexProblem) -> Answer:
    """A row is FAILED if the kernels leave it, and INFEASIBLE if its cap leaves no room."""
    answers = [_solve_rows(scaled(problem, part)) for part in parts(problem)]
    return Answer(*map(torch.cat, zip(*answers, strict=True)))


def _solve_rows(rows: ScaledRows) -> Answer:
    point = newton.solve(rows, *_starting_point(rows, uncapped.best_without_cap(rows)))
    is_slack = optimality.is_slack(rows, point.b, point.at.gross)
    status = torch.where(is_slack, int(Status.SLACK), int(Status.BINDING))
    status = status.masked_fill(~point.done, Status.FAILED)
    rounding = rows.precision.rounding * rows.gross_volatility(rows.min_variance).square()
    has_no_room = (rows.cap - rows.least <= rounding) & (status != Status.SLACK)
    status = status.masked_fill(has_no_room, Status.INFEASIBLE)[:, 0]
    risk = torch.where(is_slack, 0.0, point.b * (rows.mu_unit / rows.sigma_unit))
    budget, none = rows.centre + point.at.budget_price * rows.mu_unit, torch.zeros_like(risk)
    prices, route = torch.cat([budget, none, none, risk], 1), torch.full_like(status, Route.SIMPLEX)
    return Answer(_on_bounds(rows, point.x), prices, status, route, point.steps[:, 0])


def _starting_point(rows: ScaledRows, best: Tensor) -> tuple[Tensor, Tensor]:
    """`best` and b = 0 if the cap allows. Else a share r of the way to it from the least variance.

    Were the variance and the objective f both quadratic along that segment, the cap would bind
    at r = √((v − v_min)/(V − v_min)), with b = 2Δf·(1 − r)/(r(V − v_min)).
    """
    calmest = rows.min_variance.expand_as(best)
    variance = dot(best, rows.covariances(best))
    span = variance - rows.least
    r = ratio(rows.cap - rows.least, span).clamp(0, 1).sqrt()
    gain = dot(rows.mu, best - calmest) - rows.penalty(best) + rows.penalty(calmest)
    b = ratio(2 * gain.clamp(min=rows.precision.eps) * (1 - r), r * span)
    x, within_cap = rows.clipped(torch.lerp(calmest, best, r)), variance <= rows.cap
    return torch.where(within_cap, best, x), torch.where(within_cap, 0.0, b)


def _on_bounds(rows: ScaledRows, x: Tensor) -> Tensor:
    """x, put on its bounds if only rounding holds it off them."""
    farthest = torch.minimum(x - rows.lower, rows.upper - x).amax(-1, keepdim=True)
    radius = (farthest <= rows.precision.rounding / 2) * farthest
    x = torch.where(x - rows.lower <= radius, rows.lower, x)
    return torch.where(rows.upper - x <= radius, rows.upper, x)
