"""The outline: solve without the cap, take Newton steps, and re-solve what misses."""

import math

import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.solvers.problem import Problem, RiskModel, Solution, Status
from diffxi.solvers.torch_backend import newton, optimality, pinned, sturdy, uncapped
from diffxi.solvers.torch_backend.batching import Answer, first
from diffxi.solvers.torch_backend.rows import Rows, dot, parts, ratio, scaled


def solve(problem: Problem) -> Solution:
    """Solve every row, and check its optimality residual."""
    solved = [_solve_rows(scaled(problem, part)) for part in parts(problem)]
    return Solution(*(torch.cat(pieces) for pieces in zip(*solved, strict=True)))


def min_variance(sigma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The minimum-variance portfolios (S, n) of covariances (S, n, n)."""
    zero = torch.zeros_like(sigma[:, 0])
    vertex = _calmest_vertex(sigma, lower, upper)
    # Pinned rows with μ = 0 and ξ = 0 have only their variance left to minimise. The cap and the
    # least variance are both set to one that any portfolio meets.
    ceiling = sigma.amax((1, 2)) * (1 + 2 * lower.abs().sum()).square()
    problem = Problem(zero, zero, ceiling, RiskModel(sigma, lower, upper, vertex, ceiling))
    return torch.cat([_least_risky(scaled(problem, part)) for part in parts(problem)])


def _calmest_vertex(sigma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The lower bounds, with the rest of the budget spent on the least volatile assets first."""
    order = sigma.diagonal(dim1=1, dim2=2).argsort(stable=True)
    room = (upper - lower)[order]
    left = 1 - lower.sum() - (room.cumsum(-1) - room)
    return (lower + torch.zeros_like(room).scatter(1, order, left)).clamp(lower, upper)


def _least_risky(rows: Rows) -> Tensor:
    # At this b, risk outweighs ξ's floor even among assets far calmer than the rest.
    b = torch.full_like(rows.mu_unit, 8 * rows.precision.pinned_stiffness / rows.precision.eps)
    answer = _by_either_route(rows, rows.safest, b)
    if not bool(answer.solved.all()):
        raise SolverError(
            "The minimum-variance portfolio missed the optimality tolerance on every route. "
            "sigma is probably scaled too unevenly for this precision: use float64."
        )
    return _on_bounds(rows, answer.x)


def _solve_rows(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    x, b = _starting_point(rows, uncapped.best_without_cap(rows))
    answer = _by_either_route(rows, x, b)
    multiplier, status = _multiplier_and_status(rows, answer)
    is_safest = pinned.is_pinned(rows) & pinned.is_safest(rows, answer.x)
    weights = torch.where(is_safest, rows.safest, _on_bounds(rows, answer.x))
    return weights, multiplier[:, 0], status[:, 0]


def _starting_point(rows: Rows, best: Tensor) -> tuple[Tensor, Tensor]:
    """`best` and b = 0 if the cap allows. Else x = safest + r(best − safest), with a guess at b.

    Were the variance and the objective f both quadratic along that segment, the cap would bind
    at r = √((v − v_min)/(V − v_min)), with b = 2(f(best) − f(safest))(1 − r)/(r(V − v_min)).
    """
    safest = rows.safest.expand_as(best)
    variance = dot(best, rows.covariances(best))
    span = variance - rows.least
    r = ratio(rows.cap - rows.least, span).clamp(0, 1).sqrt()
    gain = dot(rows.mu, best - safest) - rows.penalty(best) + rows.penalty(safest)
    b = ratio(2 * gain.clamp(min=rows.precision.eps) * (1 - r), r * span)
    x = rows.clipped(torch.lerp(safest, best, r))
    within_cap, is_pinned = variance <= rows.cap, pinned.is_pinned(rows)
    stand_in = pinned.stand_in(rows, torch.zeros_like(b), rows.gross_volatility(safest))
    return (
        torch.where(is_pinned, safest, torch.where(within_cap, best, x)),
        torch.where(is_pinned, stand_in, torch.where(within_cap, 0.0, b)),
    )


def _by_either_route(rows: Rows, x: Tensor, b: Tensor) -> Answer:
    answer = newton.solve(rows, x, b)
    count = int((~answer.solved).sum())
    if count == 0:
        return answer
    missed = first(~answer.solved, count)
    return answer.overwritten(missed, sturdy.solve(rows.take(missed), x[missed], b[missed]))


def _on_bounds(rows: Rows, x: Tensor) -> Tensor:
    """x, with the weights that only rounding or ξ's floor holds off a bound put on it."""
    precision = rows.precision
    floor_radius = 1e3 * math.sqrt(precision.xi_floor)
    farthest = torch.minimum(x - rows.lower, rows.upper - x).amax(-1, keepdim=True)
    at_vertex = farthest <= precision.rounding / 2
    at_kink = rows.penalty(x) <= floor_radius
    radius = (at_vertex * farthest).maximum(at_kink * floor_radius)
    x = torch.where(x - rows.lower <= radius, rows.lower, x)
    return torch.where(rows.upper - x <= radius, rows.upper, x)


def _multiplier_and_status(rows: Rows, answer: Answer) -> tuple[Tensor, Tensor]:
    is_pinned = pinned.is_pinned(rows)
    slack = optimality.is_slack(rows, answer.b, rows.gross_volatility(answer.x)) & ~is_pinned
    status = torch.where(slack, int(Status.SLACK), int(Status.BINDING))
    status = status.masked_fill(is_pinned, Status.PINNED).masked_fill(~answer.solved, Status.FAILED)
    return torch.where(slack, 0.0, answer.b * (rows.mu_unit / rows.sigma_unit)), status
