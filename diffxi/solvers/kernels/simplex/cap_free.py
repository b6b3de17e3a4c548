"""The problem without its risk cap, and its adjoint, in O(n) a pass.

Since √s = min over α of (s/α + α)/2, a fixed α leaves a quadratic knapsack, whose solution is
xᵢ = clip(α(μᵢ − ν)/ξᵢ). The right α is the one that equals √(Σᵢ ξᵢxᵢ²).

On the free assets, with wᵢ = 1/ξᵢ, W = Σwᵢ, B the budget left to them and μ̄ the w-weighted mean:

    xᵢ = wᵢ(α(μᵢ − μ̄) + B/W),    Σᵢ ξᵢxᵢ² = α²D + B²/W + C,

where D = Σwᵢ(μᵢ − μ̄)², and C is the sum of ξᵢxᵢ² over the assets held at a bound.
"""

from diffxi.solvers.kernels.lanes import (
    Lanes,
    Vector,
    any_lane,
    every_lane,
    kernel,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from diffxi.solvers.kernels.simplex.block import Block
from diffxi.solvers.kernels.vectors import copy

MAX_ROUNDS = 100


@kernel
def _free_moments(block: Block, w: Vector, values: Vector) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """1/W, B, and the w-weighted mean of `values` as an anchor and an offset from it.

    The anchor is the value with the largest w. Differences from it are exact, which keeps x
    accurate when one w is 1e30 times the others.
    """
    total, fixed, largest, anchor = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for i in range(block.n):
        total += w[i]
        fixed += where(w[i] > 0, 0.0, block.x[i])
        anchor = where(w[i] > largest, values[i], anchor)
        largest = maximum(w[i], largest)
    inverse = where(total > 0, 1.0 / total, 0.0)
    offset = splat(0.0)
    for i in range(block.n):
        offset += w[i] * (values[i] - anchor)
    return inverse, 1.0 - fixed, anchor, offset * inverse


@kernel
def _knapsack(block: Block, alpha: Lanes, inverse_xi: Vector) -> tuple[Lanes, Lanes]:
    """Set x for a fixed α by Bitran and Hax's variable fixing. Returns D and B²/W + C."""
    n, x, w = block.n, block.x, block.spare
    copy(n, inverse_xi, w)
    while True:
        inverse, budget, anchor, offset = _free_moments(block, w, block.mu)
        level = budget * inverse
        slope, rest, invested, outside = splat(0.0), budget * level, splat(0.0), ~every_lane()
        for i in range(n):
            edge = block.mu[i] - anchor - offset
            slope += w[i] * edge * edge
            rest += where(w[i] > 0, 0.0, block.xi[i] * x[i] * x[i])
            x[i] = where(w[i] > 0, w[i] * (alpha * edge + level), x[i])
            invested += minimum(maximum(x[i], block.lower[i]), block.upper[i])
            outside |= (x[i] < block.lower[i]) | (x[i] > block.upper[i])
        if not any_lane(outside):
            return slope, rest
        # If clipping overspends, ν must rise, so those below their bounds stay there; and so on.
        sinks = invested >= 1.0
        found = ~every_lane()
        for i in range(n):
            found |= where(sinks, block.lower[i] - x[i], x[i] - block.upper[i]) > 0
        # Only rounding can point at a side where no asset is outside.
        sinks = (sinks & found) | ~(sinks | found)
        for i in range(n):
            bounded = where(sinks, maximum(x[i], block.lower[i]), minimum(x[i], block.upper[i]))
            w[i] = where(bounded == x[i], w[i], 0.0)
            x[i] = bounded


@kernel
def solve_without_cap(block: Block) -> None:
    """Set x. α jumps to the root for the current free set, or is bisected if that is no help."""
    inverse_xi = block.spare + block.n
    total, high = splat(0.0), splat(0.0)
    for i in range(block.n):
        inverse_xi[i] = 1.0 / block.xi[i]
        total += inverse_xi[i]
        high += block.xi[i] * max(block.lower[i] ** 2, block.upper[i] ** 2)
    low, high = sqrt(1.0 / total), sqrt(high)
    alpha = low
    for _ in range(MAX_ROUNDS):
        slope, rest = _knapsack(block, alpha, inverse_xi)
        actual = sqrt(alpha * alpha * slope + rest)
        unsettled = abs(actual - alpha) > 1e-13 * alpha
        if not any_lane(unsettled):
            return
        low, high = where(actual > alpha, actual, low), where(actual < alpha, actual, high)
        root = sqrt(rest / (1.0 - slope))
        inside = (root >= low * (1 - 1e-14)) & (root <= high * (1 + 1e-14))
        alpha = where(unsettled, where(inside, root, sqrt(low * high)), alpha)


@kernel
def adjoint_without_cap(block: Block, alpha: Lanes) -> None:
    """Replace the upstream gradient in g by u, the solution of (Ξ − zzᵀ)u/α + t1 = g, 1ᵀu = 0.

    uᵢ = α(wᵢ(gᵢ − ḡ) + c(xᵢ − wᵢB/W)),    c = Σxᵢ(gᵢ − ḡ) / (B²/W + C).
    """
    n, x, g, w = block.n, block.x, block.g, block.spare
    for i in range(n):
        w[i] = block.free[i] / block.xi[i]
    inverse, budget, anchor, offset = _free_moments(block, w, g)
    level = budget * inverse
    along, rest = splat(0.0), budget * level
    for i in range(n):
        g[i] = g[i] - anchor - offset
        along += block.free[i] * x[i] * g[i]
        rest += (1.0 - block.free[i]) * block.xi[i] * x[i] * x[i]
    along /= rest
    for i in range(n):
        g[i] = where(w[i] > 0, alpha * (w[i] * g[i] + along * (x[i] - w[i] * level)), 0.0)
