"""A block: the rows that share Σ and the bounds, one in each lane, and their working memory."""

import math
from typing import NamedTuple

from diffxi.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Numbers,
    Vector,
    any_lane,
    as_numbers,
    every_lane,
    gather,
    kernel,
    lane_numbers,
    maximum,
    minimum,
    numbers_at,
    scatter,
    splat,
    sqrt,
    vector_at,
    where,
)

# ξ is lifted to this, in the row's own scale, so that Markowitz needs no path of its own.
# It moves the objective by no more than float64's rounding.
XI_FLOOR = 1e-32
NOT_HELD = 2e-13  # a weight that is only rounding
_VECTORS = 21


class Block(NamedTuple):
    n: int
    sigma: Numbers  # (n, n)
    lower: Numbers
    upper: Numbers
    volatility: Numbers  # √Σᵢᵢ
    mu: Vector  # centred on its maximum, and scaled
    xi: Vector  # scaled to match
    x: Vector
    y: Vector  # Σx
    z: Vector  # ξ∘x/α
    g: Vector  # z − μ + bΣx, the gradient of the Lagrangian less ν
    free: Vector  # 1 where an asset may move, else 0
    order: Vector  # each lane's free assets but its pivot, listed
    first: Vector  # right-hand sides of the reduced system, then its solutions
    second: Vector
    spare: Vector  # three vectors, for use within one function
    kept: Vector  # two vectors, for use across calls
    work: Vector  # four vectors, for the linear solvers
    iterated: Vector  # two vectors, their solutions by conjugate gradients
    factor: Vector  # a packed lower triangle


def memory_bytes(n: int, width: int) -> int:
    """What one block needs. Of the triangle, only the part that the support uses is touched."""
    return 8 * width * ((_VECTORS + 1) * (n + 1) + n * (n + 1) // 2)


@kernel
def new_block(n: int, memory: int, sigma: int, lower: int, upper: int) -> Block:
    """A block over the arrays at these addresses."""
    start = vector_at(memory)
    size = n + 1  # the last element absorbs what idle lanes write
    block = Block(
        n,
        numbers_at(sigma),
        numbers_at(lower),
        numbers_at(upper),
        as_numbers(start),
        start + size,
        start + 2 * size,
        start + 3 * size,
        start + 4 * size,
        start + 5 * size,
        start + 6 * size,
        start + 7 * size,
        start + 8 * size,
        start + 9 * size,
        start + 10 * size,
        start + 11 * size,
        start + 14 * size,
        start + 16 * size,
        start + 20 * size,
        start + (_VECTORS + 1) * size,
    )
    for i in range(n):
        block.volatility[i] = math.sqrt(abs(block.sigma[i * n + i]))
    return block


@kernel
def pick(values: Vector, assets: Lanes) -> Lanes:
    """In each lane, the value of that lane's own choice of asset."""
    return gather(as_numbers(values), assets * WIDTH + lane_numbers())


@kernel
def put(values: Vector, assets: Lanes, new: Lanes) -> None:
    scatter(as_numbers(values), assets * WIDTH + lane_numbers(), new)


@kernel
def read_rows(table: Numbers, rows: Lanes, n: int, into: Vector) -> None:
    starts = rows * n
    for i in range(n):
        into[i] = gather(table + i, starts)


@kernel
def write_rows(table: Numbers, rows: Lanes, n: int, values: Vector) -> None:
    starts = rows * n
    for i in range(n):
        scatter(table + i, starts, values[i])


@kernel
def normalise(block: Block) -> tuple[Lanes, Lanes]:
    """Centre μ, and divide the objective by its own size. Returns that size and the centre."""
    n, mu, xi = block.n, block.mu, block.xi
    best, worst, least_xi, most_xi = mu[0], mu[0], xi[0], xi[0]
    for i in range(1, n):
        best, worst = maximum(best, mu[i]), minimum(worst, mu[i])
        least_xi, most_xi = minimum(least_xi, xi[i]), maximum(most_xi, xi[i])
    scale = maximum(best - worst, sqrt(least_xi))
    scale = where(scale > 0, scale, where(most_xi > 0, sqrt(most_xi), splat(1.0)))
    inverse = 1.0 / scale
    for i in range(n):
        mu[i] = (mu[i] - best) * inverse
        xi[i] = maximum(xi[i] * inverse * inverse, XI_FLOOR)
    return scale, best


@kernel
def is_indifferent(block: Block) -> Mask:
    """Whether all estimates tie and ξ is zero, so that only its floor tells portfolios apart."""
    flat = every_lane()
    for i in range(block.n):
        flat &= (block.mu[i] == 0) & (block.xi[i] == XI_FLOOR)
        if not any_lane(flat):
            break
    return flat


@kernel
def is_at_kink(block: Block) -> Mask:
    """Whether only assets with ξ = 0 are held. The floor under ξ just approaches that kink."""
    is_penalised, is_held = ~every_lane(), ~every_lane()
    for i in range(block.n):
        is_penalised |= block.xi[i] > XI_FLOOR
        is_held |= (block.xi[i] > XI_FLOOR) & (abs(block.x[i]) >= NOT_HELD)
    return is_penalised & ~is_held
