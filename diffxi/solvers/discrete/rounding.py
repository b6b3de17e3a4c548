"""From a solution of the convex problem to one that also meets limits on names and sizes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from diffxi.errors import InfeasibleError
from diffxi.problem.solution import Solution
from diffxi.problem.statement import Problem
from diffxi.solvers import fallbacks
from diffxi.solvers.backends import NUMBA
from diffxi.solvers.call import flat_problem
from diffxi.solvers.discrete import feasibility
from diffxi.solvers.discrete.moves import Point, Row
from diffxi.solvers.discrete.pieces import Pieces, SizeLimits
from diffxi.solvers.discrete.search import Found, best_choice
from diffxi.solvers.request import Request

Bounds = tuple[np.ndarray, np.ndarray]

_WIDENINGS = 1.5 ** np.arange(1, 13)  # of a limit on trades, before it is lifted altogether


class Rounded(NamedTuple):
    """For each of B rows."""

    lower: np.ndarray  # (B, n): bounds under which the convex problem has that portfolio
    upper: np.ndarray
    gaps: np.ndarray  # (B,): the convex problem's optimum less its objective


def rounded(
    solution: Solution,
    limits: SizeLimits,
    may_close: np.ndarray,
    spare: np.ndarray,
    outermost: Bounds | None = None,
) -> Rounded:
    """Search each row of the flattened batch, all of which must be solved.

    Args:
        solution: Of the convex problem.
        limits: Those to meet.
        may_close: The assets (n,) that may be sold out whatever the limits on the size of a trade
            say, but only where no portfolio is found otherwise.
        spare: The assets (n,) whose bounds reach to 0, once there has to be a search.
        outermost: If limits on trades have drawn the bounds in, those (n,) that they may widen to.
    """
    problem, request, answer = flat_problem(solution)
    if request.constraints is None:
        problem, request = fallbacks.on_the_host(problem, replace(request, backend=NUMBA))
    request = replace(request, offload=None, is_recorded=False)
    optima = zip(*(each.detach().cpu().double().numpy() for each in answer[:2]), strict=True)
    problems = (problem.select(torch.tensor([place])) for place in range(problem.rows))
    rows = [
        _searched(own, request, optimum, limits, may_close, spare, outermost)
        for own, optimum in zip(problems, optima, strict=True)
    ]
    return Rounded(*map(np.array, zip(*rows, strict=True)))


def _searched(
    problem: Problem,
    request: Request,
    convex: tuple[np.ndarray, ...],
    limits: SizeLimits,
    may_close: np.ndarray,
    spare: np.ndarray,
    outermost: Bounds | None,
) -> tuple[np.ndarray, np.ndarray, float]:
    weights, multipliers = convex
    solver, ends = request.solver(), (problem.min_weight, problem.max_weight, problem.holdings)
    lower, upper, holdings = (each[0].numpy() for each in ends)
    pieces = Pieces.of(limits, lower, upper, holdings)
    if (choice := pieces.holding(weights)) is not None:
        return *pieces.bounds(choice), 0.0

    def opened(assets: np.ndarray) -> Bounds:
        return np.where(assets, lower.clip(max=0), lower), np.where(assets, upper.clip(0), upper)

    def attempts() -> Iterator[tuple[SizeLimits, Bounds]]:
        yield limits, opened(spare)
        wider = opened(spare | may_close)
        if (limits.min_trade and holdings.any()) or not np.array_equal(wider, opened(spare)):
            yield replace(limits, frees_closing=True), wider
        for least, most in _widened((lower, upper), holdings, outermost) if outermost else ():
            bounds = np.minimum(least, wider[0]), np.maximum(most, wider[1])
            yield replace(limits, frees_closing=True), bounds

    best: Found | None = None
    for stated, bounds in attempts():
        row = Row(problem, solver, pieces := Pieces.of(stated, *bounds, holdings))
        undecided, optimum = np.full(len(weights), pieces.undecided), float(row.value(weights))
        if pieces.exists.any(0).all():
            found = best_choice(
                problem, solver, pieces, Point(undecided, weights, multipliers, optimum)
            )
            if found and found.meets_cap:
                return found.lower, found.upper, max(optimum - found.value, 0.0)
            best = best or found
    if best is None:
        raise InfeasibleError(feasibility.conflict(row, stated, weights, request.exposure_names))
    return best.lower, best.upper, max(optimum - best.value, 0.0)


def _widened(bounds: Bounds, holdings: np.ndarray, outermost: Bounds) -> Iterator[Bounds]:
    """Bounds that allow ever larger trades, all in the same proportion."""
    for factor in _WIDENINGS:
        lower, upper = (holdings + factor * (end - holdings) for end in bounds)
        if (lower <= outermost[0]).all() and (upper >= outermost[1]).all():
            break
        yield lower.clip(*outermost), upper.clip(*outermost)
    yield outermost
