"""`problem/optimality.py`, compiled: the forces at a point, and the test for every row."""

import math
from typing import NamedTuple

import torch

from diffxi.problem import optimality
from diffxi.solvers.numba_backend.compilation import kernel
from diffxi.solvers.numba_backend.lanes import (
    Lanes,
    Numbers,
    Vector,
    as_numbers,
    lane_max,
    lane_sum,
    maximum,
    splat,
    where,
)
from diffxi.solvers.numba_backend.program import (
    Program,
    Shape,
    border_row,
    subtract_charges,
    times_sigma,
    upper_bounds,
)
from diffxi.solvers.numba_backend.vectors import blocks_of, clip, multiply, ratio

CAP_ROUNDING = optimality.CAP_ROUNDING[torch.float64]


class Face(NamedTuple):
    """A point, the forces there, and the guess at what holds it. Σd and z are in the border."""

    d: Vector
    net: Vector
    least: Vector
    most: Vector
    low: Vector  # the ends of a free asset's segment, or both the knot that holds it
    high: Vector
    move: Vector
    fall: Vector  # how much `move` and `change` lower the net gains
    prices: Numbers
    values: Numbers  # how much of each limit is used
    sizes: Numbers  # of the terms in each value
    sides: Numbers  # 1 where a limit binds from above, −1 from below, and else 0
    change: Numbers


@kernel
def face_blocks(shape: Shape) -> int:
    return 8 * blocks_of(shape.assets) + 5 * blocks_of(shape.exposures + 5)


@kernel
def new_face(shape: Shape, memory: Vector) -> Face:
    blocks, limits = blocks_of(shape.assets), blocks_of(shape.exposures + 5)
    small = memory + 8 * blocks
    return Face(
        memory,
        memory + blocks,
        memory + 2 * blocks,
        memory + 3 * blocks,
        memory + 4 * blocks,
        memory + 5 * blocks,
        memory + 6 * blocks,
        memory + 7 * blocks,
        as_numbers(small),
        as_numbers(small + limits),
        as_numbers(small + 2 * limits),
        as_numbers(small + 3 * limits),
        as_numbers(small + 4 * limits),
    )


@kernel
def risk_price(program: Program, face: Face) -> float:
    return program.risk_price + face.prices[program.linear + 2]


@kernel
def _set_values(program: Program, face: Face) -> float:
    """Set Σd and the limits' values. Returns α."""
    d, linear = face.d, program.linear
    covariances = border_row(program, linear + 2)
    times_sigma(program, d, covariances)
    multiply(program.border, linear, program.blocks, d, face.values)
    turnover = gross = variance = unhedged = penalty = splat(0.0)
    for i in range(program.blocks):
        turnover += abs(d[i] - program.held[i])
        gross += abs(d[i] - program.zero[i])
        variance += d[i] * covariances[i]
        unhedged += abs(d[i]) * program.volatility[i]
        penalty += program.xi[i] * d[i] * d[i]
    face.values[linear], face.values[linear + 1] = lane_sum(turnover), lane_sum(gross)
    face.values[linear + 2] = lane_sum(variance) / 2
    for j in range(linear + 2):
        face.sizes[j] = max(face.values[linear + 1], 1.0) * program.largest[j]
    alpha, size = math.sqrt(lane_sum(penalty)), abs(face.values[linear + 2])
    if face.prices[linear + 2] > 0:
        size = min(size, (1 + alpha) / risk_price(program, face))
    face.sizes[linear + 2] = size + CAP_ROUNDING * lane_sum(unhedged) ** 2
    return alpha


@kernel
def trading_range(
    program: Program, i: int, d: Lanes, trading: Lanes, gross: float
) -> tuple[Lanes, Lanes]:
    """The ends of  trading·∂|x − holdings| + gross·∂|x|  for one block."""
    held, zero = program.held[i], program.zero[i]
    least = where(d > held, trading, -trading) + where(d > zero, gross, -gross)
    return least, where(d < held, -trading, trading) + where(d < zero, -gross, gross)


@kernel
def set_forces(program: Program, face: Face) -> float:
    """Set everything that follows from d and the prices. Returns α."""
    alpha, linear, price = _set_values(program, face), program.linear, risk_price(program, face)
    covariances, z = border_row(program, linear + 2), border_row(program, linear + 3)
    for i in range(program.blocks):
        face.net[i] = program.mu[i] - price * covariances[i]
    subtract_charges(program, linear, face.prices, face.net)
    gross, length = face.prices[linear + 1], splat(0.0)
    for i in range(program.blocks):
        d = face.d[i]
        least, most = trading_range(program, i, d, program.cost[i] + face.prices[linear], gross)
        face.least[i] = where(d <= program.knots[i], -math.inf, least)
        face.most[i] = where(d >= upper_bounds(program)[i], math.inf, most)
        if alpha > 0:
            z[i] = program.xi[i] * d
        else:
            left = face.net[i] - clip(face.net[i], face.least[i], face.most[i])
            z[i] = where(program.xi[i] > 0, left, 0.0)
            length += ratio(left * left, program.xi[i])
    scale = 1 / (alpha if alpha > 0 else max(math.sqrt(lane_sum(length)), 1.0))
    for i in range(program.blocks):
        z[i] *= scale
        face.net[i] -= z[i]
    return alpha


@kernel
def residual(program: Program, face: Face) -> float:
    """The worst breach of a condition, relative to its terms. Infinite if any is NaN."""
    linear, prices, size, unhedged = program.linear, face.prices, face.fall, splat(0.0)
    for i in range(program.blocks):
        unhedged += abs(face.d[i]) * program.volatility[i]
    of_risk = risk_price(program, face) * lane_sum(unhedged)
    z, shared = (
        border_row(program, linear + 3),
        1 + abs(prices[0]) + prices[linear] + prices[linear + 1],
    )
    for i in range(program.blocks):
        size[i] = (
            shared
            + abs(program.mu[i])
            + abs(z[i])
            + program.cost[i]
            + of_risk * program.volatility[i]
        )
    for j in range(1, linear):
        for i in range(program.blocks if prices[j] != 0 else 0):
            size[i] += abs(prices[j] * border_row(program, j)[i])
    misses, total = splat(0.0), splat(0.0)
    for i in range(program.blocks):
        miss = abs(face.net[i] - clip(face.net[i], face.least[i], face.most[i])) / size[i]
        outside = maximum(program.knots[i] - face.d[i], face.d[i] - upper_bounds(program)[i])
        misses, total = maximum(misses, maximum(miss, outside)), total + miss
    worst, check = lane_max(misses), lane_sum(total)
    for j in range(linear + 3):
        over, under = face.values[j] - program.ceiling[j], program.floor[j] - face.values[j]
        slack = -over if prices[j] > 0 else -under if prices[j] < 0 else 0.0
        breach = max(over, under, slack) / max(face.sizes[j], 1e-300)
        worst, check = max(worst, breach), check + breach
    return worst if check < math.inf else math.inf
