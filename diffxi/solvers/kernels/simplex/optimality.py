"""The optimality conditions: the quantities in them, and the test that every row must pass."""

import math

from diffxi.solvers.kernels.lanes import (
    Lanes,
    Mask,
    Vector,
    any_lane,
    kernel,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from diffxi.solvers.kernels.simplex.block import Block

TOLERANCE = 1e-11  # of each condition, relative to the size of its own terms
ROUNDING = 2e-15  # of a variance, relative to the square of `exposure`


@kernel
def _next_held(block: Block, x: Vector, asset: int) -> int:
    """The first asset from this one on that some lane holds; n or more if there is none."""
    while asset < block.n and not any_lane(~(x[asset] == 0)):
        asset += 1
    return asset


@kernel
def times_sigma(block: Block, x: Vector, into: Vector) -> None:
    """into = Σx, four held assets to a pass. Assets that no lane holds cost nothing."""
    n, sigma = block.n, block.sigma
    for i in range(n):
        into[i] = splat(0.0)
    j = _next_held(block, x, 0)
    while j < n:
        k = _next_held(block, x, j + 1)
        m = _next_held(block, x, k + 1)
        o = _next_held(block, x, m + 1)
        if o < n:
            p, q, r, s = sigma + j * n, sigma + k * n, sigma + m * n, sigma + o * n
            xj, xk, xm, xo = x[j], x[k], x[m], x[o]
            for i in range(n):
                into[i] = into[i] + p[i] * xj + q[i] * xk + r[i] * xm + s[i] * xo
            j = _next_held(block, x, o + 1)
        else:
            p, xj = sigma + j * n, x[j]
            for i in range(n):
                into[i] += p[i] * xj
            j = k


@kernel
def variance(block: Block, x: Vector) -> Lanes:
    """xᵀΣx, leaving Σx in y."""
    n, y = block.n, block.y
    times_sigma(block, x, y)
    total = splat(0.0)
    for i in range(n):
        total += x[i] * y[i]
    return total


@kernel
def exposure(block: Block) -> Lanes:
    """Σᵢ σᵢ|xᵢ|, which bounds the terms that cancel in Σx and so sizes their rounding."""
    total = splat(0.0)
    for i in range(block.n):
        total += block.volatility[i] * abs(block.x[i])
    return total


@kernel
def penalty(block: Block) -> Lanes:
    """α = √(Σᵢ ξᵢxᵢ²)."""
    total = splat(0.0)
    for i in range(block.n):
        total += block.xi[i] * block.x[i] * block.x[i]
    return sqrt(total)


@kernel
def objective(block: Block) -> Lanes:
    total = -penalty(block)
    for i in range(block.n):
        total += block.mu[i] * block.x[i]
    return total


@kernel
def set_gradient(block: Block, b: Lanes, alpha: Lanes) -> None:
    """z = ξ∘x/α and g = z − μ + by, with y as `variance` left it."""
    inverse = 1.0 / alpha
    for i in range(block.n):
        block.z[i] = block.xi[i] * block.x[i] * inverse
        block.g[i] = block.z[i] - block.mu[i] + b * block.y[i]


@kernel
def is_stationary(block: Block, b: Lanes) -> tuple[Mask, Lanes]:
    """Whether x is fully invested, and no transfer of weight between two assets would pay.

    That is  max{gᵢ : xᵢ can fall} ≤ min{gᵢ : xᵢ can rise}:  condition (6) with ν eliminated.
    Also returns a ν that lies between the two.
    """
    risk_scale = b * exposure(block)
    dearest, cheapest = splat(-math.inf), splat(math.inf)
    invested, gross, sizes = splat(0.0), splat(0.0), splat(0.0)
    for i in range(block.n):
        x, g = block.x[i], block.g[i]
        size = abs(block.z[i]) - block.mu[i] + risk_scale * block.volatility[i]
        dearest = where(x > block.lower[i], maximum(dearest, g - TOLERANCE * size), dearest)
        cheapest = where(x < block.upper[i], minimum(cheapest, g + TOLERANCE * size), cheapest)
        invested, gross, sizes = invested + x, gross + abs(x), sizes + size
    finite = sizes < math.inf
    middle = where(cheapest < math.inf, (dearest + cheapest) / 2, dearest)
    middle = where(dearest > -math.inf, middle, where(cheapest < math.inf, cheapest, 0.0))
    return finite & (dearest <= cheapest) & (abs(invested - 1.0) <= TOLERANCE * gross), -middle


@kernel
def cap_tolerance(block: Block, cap: Lanes, least: Lanes) -> Lanes:
    """How far xᵀΣx may miss a binding cap. It shrinks with v − v_min, as x moves by its root."""
    size = exposure(block)
    return TOLERANCE * (cap - least) + ROUNDING * size * size
