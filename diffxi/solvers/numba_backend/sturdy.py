"""The route that always converges, for one row at a time: every lane holds that row.

For fixed b and α the problem is a quadratic program, solved by a descent method. Around it are
two monotone equations, each bracketed: α = √(xᵀΞx) inside, and xᵀΣx = v outside.
"""

import math
from typing import NamedTuple

from diffxi.solvers.numba_backend import active_set, newton
from diffxi.solvers.numba_backend.block import Block, copy
from diffxi.solvers.numba_backend.capped import move_to_cap
from diffxi.solvers.numba_backend.compilation import kernel
from diffxi.solvers.numba_backend.lanes import (
    Lanes,
    Mask,
    Numbers,
    any_lane,
    every_lane,
    lane,
    splat,
    where,
)
from diffxi.solvers.numba_backend.optimality import (
    TOLERANCE,
    cap_tolerance,
    is_stationary,
    penalty,
    set_gradient,
    variance,
)

TIGHT = 4e-15  # the inner tolerance, close to rounding so that the outer equations look smooth
BOLD_STEPS = 12  # steps that may stop many assets at once, before descent is insisted on
MAX_ROUNDS = 200
SINGULAR = 1e-9  # a direction with this share of the typical variance counts as riskless
NEGLIGIBLE = 1e-100  # beside a riskless asset, weights shrink toward zero without reaching it
PINNED_WEIGHT = 1e9  # of risk against return, where only the least variance is allowed


class Bracket(NamedTuple):
    """Around the root of a decreasing function of a positive number. 0 and ∞ are open ends."""

    low: float
    at_low: float
    high: float
    at_high: float
    streak: int  # how many times running the low end moved; negative for the high end


@kernel
def _narrowed(bracket: Bracket, point: float, value: float) -> Bracket:
    """The Illinois rule: an end that keeps its place counts for half, so that it moves next."""
    low, at_low, high, at_high, streak = bracket
    if value > 0:
        return Bracket(point, value, high, at_high / (2 if streak > 0 else 1), max(streak, 0) + 1)
    return Bracket(low, at_low / (2 if streak < 0 else 1), point, value, min(streak, 0) - 1)


@kernel
def _next_point(bracket: Bracket) -> float:
    low, at_low, high, at_high, streak = bracket
    if low == 0 or high == math.inf:
        stride = 2.0 ** min(abs(streak), 8)
        return high / stride if low == 0 else low * stride
    share = at_low / (at_low - at_high) if abs(streak) < 4 else 0.5
    return low * (high / low) ** share


@kernel
def _is_closed(bracket: Bracket) -> bool:
    return bracket.low >= bracket.high * (1 - 1e-13)


@kernel
def solve_quadratic(block: Block, b: Lanes, alpha: Lanes, bold_steps: int) -> bool:
    """Minimise xᵀ(bΣ + Ξ/α)x/2 − μᵀx from a feasible x, leaving y and g up to date."""
    step = block.second
    active_set.mark_interior(block)
    at_minimum, idle = False, 0  # a minimum over the free assets; steps that changed no bound
    for count in range(bold_steps + 100 + 20 * block.n):
        variance(block, block.x)
        set_gradient(block, b, alpha)
        if at_minimum and any_lane(is_stationary(block, b, TIGHT * 4.0**idle)):
            return True
        if at_minimum or count < bold_steps:
            active_set.release(block, b, alpha, active_set.RELEASE_SHARE)
        newton.finish(block, newton.prepare(block, b, alpha, 0.0, 0.0), splat(0.0), step)
        before = _count_interior(block)
        if count < bold_steps:
            active_set.take_clipped_step(block, step, every_lane())
            at_minimum = not _any_stopped(block)
        else:
            at_minimum = lane(active_set.take_feasible_step(block, step), 0) == 1
        for i in range(block.n):
            block.x[i] = where(abs(block.x[i]) < NEGLIGIBLE, 0.0, block.x[i])
        if at_minimum and _count_interior(block) == before:
            idle = min(idle + 1, 4)
    return False


@kernel
def _count_interior(block: Block) -> int:
    count = 0
    for i in range(block.n):
        count += block.lower[i] < lane(block.x[i], 0) < block.upper[i]
    return count


@kernel
def _any_stopped(block: Block) -> bool:
    for i in range(block.n):  # noqa: SIM110 (numba compiles no generator)
        if any_lane(block.free[i] < 0):
            return True
    return False


@kernel
def _solve_penalised(block: Block, b: float) -> None:
    """Maximise μᵀx − √(xᵀΞx) − b·xᵀΣx/2 from a feasible x."""
    alpha = lane(penalty(block), 0)
    bracket = Bracket(0.0, 0.0, math.inf, 0.0, 0)
    for count in range(MAX_ROUNDS):
        solve_quadratic(block, splat(b), splat(alpha), 0)
        actual = penalty(block)
        set_gradient(block, splat(b), actual)
        miss = math.log(lane(actual, 0) / alpha)
        bracket = _narrowed(bracket, alpha, miss)
        settled = abs(miss) < 1e-13 or any_lane(is_stationary(block, splat(b), TIGHT))
        if settled or _is_closed(bracket):
            return
        # √(xᵀΞx) lies between α and the root, and is the root if x does not respond to α.
        alpha = lane(actual, 0) if count == 0 else _next_point(bracket)


@kernel
def solve_by_bracketing(block: Block, b: float, cap: Lanes, least: Lanes) -> float:
    """From a feasible x and a guess of b, set the optimal x and return its b."""
    n, outside, inside = block.n, block.kept, block.kept + block.n
    bracket = Bracket(0.0, 0.0, math.inf, 0.0, 0)
    for _ in range(MAX_ROUNDS):
        _solve_penalised(block, b)
        risk = variance(block, block.x)
        if any_lane(abs(risk - cap) <= cap_tolerance(block, cap, least)):
            return b
        if any_lane(risk < cap):
            # Tied estimates can leave a second cap-free optimum within the cap.
            set_gradient(block, splat(0.0), penalty(block))
            if any_lane(is_stationary(block, splat(0.0), 100 * TIGHT)):
                return 0.0
        miss = lane((risk - cap) / (abs(risk - least) + (cap - least)), 0)
        copy(n, block.x, outside if miss > 0 else inside)
        bracket = _narrowed(bracket, b, miss)
        if _is_closed(bracket):
            # Both ends are optimal for this b, and so is the point between them on the cap.
            copy(n, inside, block.x)
            move_to_cap(block, outside, cap)
            return b
        b = _next_point(bracket)
    return b


@kernel
def solve_pinned(block: Block, safest: Numbers) -> tuple[float, Mask]:
    """Set the best x of least variance. Returns a b that holds x there, and whether x is optimal.

    That x is `safest`, unless a singular Σ leaves a choice.
    """
    n, offset, typical = block.n, block.kept, 0.0
    for i in range(n):
        block.x[i] = splat(safest[i])
        typical += block.volatility[i] ** 2 / n
    b = PINNED_WEIGHT * (1 + lane(penalty(block), 0)) / typical
    _solve_penalised(block, b)
    solved, distance = is_stationary(block, splat(b), TOLERANCE), splat(0.0)
    for i in range(n):
        offset[i] = block.x[i] - safest[i]
        distance += offset[i] * offset[i]
    if any_lane(variance(block, offset) < SINGULAR * typical * distance):
        return b, solved
    for i in range(n):
        block.x[i] = splat(safest[i])
    return b * 1e60, solved


@kernel
def solve_min_variance(block: Block) -> bool:
    """Set x, starting from the portfolio that fills the calmest assets first."""
    n, left = block.n, 1.0
    for i in range(n):
        block.mu[i], block.xi[i] = splat(0.0), splat(0.0)
        block.x[i], block.free[i] = splat(block.lower[i]), splat(1.0)
        left -= block.lower[i]
    while left > 0:
        calmest = -1
        for i in range(n):
            unfilled = any_lane(block.free[i] > 0)
            if unfilled and (calmest < 0 or block.volatility[i] < block.volatility[calmest]):
                calmest = i
        if calmest < 0:
            break
        block.x[calmest] = splat(min(block.lower[calmest] + left, block.upper[calmest]))
        block.free[calmest] = splat(0.0)
        left -= block.upper[calmest] - block.lower[calmest]
    return solve_quadratic(block, splat(1.0), splat(1.0), 2 * BOLD_STEPS)
