"""`problem/optimality.py`, compiled: the forces at a point, and the test for every row."""

import math
from typing import NamedTuple

from diffxi.constants import CAP_ROUNDING
from diffxi.solvers.kernels.arguments import (
    Shape,
    in_blocks,
    limit_blocks,
)
from diffxi.solvers.kernels.costs import curvature, impact_slope, linear_slope
from diffxi.solvers.kernels.lanes import (
    Lanes,
    Numbers,
    Vector,
    any_lane,
    as_numbers,
    kernel,
    lane_max,
    lane_sum,
    maximum,
    splat,
    where,
)
from diffxi.solvers.kernels.program import (
    Program,
    border_row,
    subtract_charges,
    times_sigma,
    upper_bounds,
)
from diffxi.solvers.kernels.vectors import block_at, clip, multiply, ratio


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
    impact: Vector  # its slope, which has been taken off `net`
    curvature: Vector  # impact's, in the system that was last factored
    multipliers: Numbers
    values: Numbers  # how much of each limit is used
    sizes: Numbers  # of the terms in each value
    sides: Numbers  # 1 where a limit binds from above, −1 from below, and else 0
    change: Numbers


@kernel
def face_blocks(shape: Shape) -> int:
    return 10 * in_blocks(shape, shape.assets) + 5 * limit_blocks(shape)


@kernel
def new_face(shape: Shape, memory: Vector) -> Face:
    blocks, limits = in_blocks(shape, shape.assets), limit_blocks(shape)
    small = memory + 10 * blocks
    return Face(
        memory,
        memory + blocks,
        memory + 2 * blocks,
        memory + 3 * blocks,
        memory + 4 * blocks,
        memory + 5 * blocks,
        memory + 6 * blocks,
        memory + 7 * blocks,
        memory + 8 * blocks,
        memory + 9 * blocks,
        as_numbers(small),
        as_numbers(small + limits),
        as_numbers(small + 2 * limits),
        as_numbers(small + 3 * limits),
        as_numbers(small + 4 * limits),
    )


@kernel
def read_answer(program: Program, face: Face, weights: Numbers, multipliers: Numbers) -> bool:
    """Set d and the multipliers from an earlier answer. Returns whether α is 0 there."""
    is_at_apex = True
    for i in range(program.blocks):
        face.d[i] = block_at(weights, i, program.assets) + program.zero[i]
        is_at_apex &= not any_lane(abs(program.xi[i] * face.d[i]) > 0)
    for j in range(program.limits):
        face.multipliers[j] = (multipliers[j] - (program.centre if j == 0 else 0.0)) / program.unit
    return is_at_apex


@kernel
def total_aversion(program: Program, face: Face) -> float:
    return program.risk_aversion + face.multipliers[program.risk]


@kernel
def _set_values(program: Program, face: Face) -> float:
    """Set Σd and the limits' values. Returns α."""
    d, linear = face.d, program.linear
    covariances = border_row(program, program.risk)
    times_sigma(program, d, covariances)
    multiply(program.border, linear, program.blocks, d, face.values)
    turnover = gross = variance = unhedged = penalty = splat(0.0)
    for i in range(program.blocks):
        turnover += abs(d[i] - program.held[i])
        gross += abs(d[i] - program.zero[i])
        variance += d[i] * covariances[i]
        unhedged += abs(d[i]) * program.volatility[i]
        penalty += program.xi[i] * d[i] * d[i]
    face.values[program.turnover], face.values[program.gross] = lane_sum(turnover), lane_sum(gross)
    face.values[program.risk] = lane_sum(variance) / 2
    for j in range(program.risk):
        face.sizes[j] = max(face.values[program.gross], 1.0) * program.largest[j]
    alpha, size = math.sqrt(lane_sum(penalty)), abs(face.values[program.risk])
    if face.multipliers[program.risk] > 0:
        size = min(size, (1 + alpha) / total_aversion(program, face))
    face.sizes[program.risk] = size + CAP_ROUNDING * lane_sum(unhedged) ** 2
    return alpha


@kernel
def signs_beside(program: Program, i: int, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The signs of the trade and of the position just below a block of d, then just above it."""
    held, zero = program.held[i], program.zero[i]
    return (
        where(d > held, 1.0, -1.0),
        where(d > zero, 1.0, -1.0),
        where(d < held, -1.0, 1.0),
        where(d < zero, -1.0, 1.0),
    )


@kernel
def paid(program: Program, face: Face, i: int, side: Lanes, position: Lanes) -> Lanes:
    """What a unit of weight pays under these signs, without impact."""
    of_limits = (
        face.multipliers[program.turnover] * side + face.multipliers[program.gross] * position
    )
    return linear_slope(program.costs, i, side, position) + of_limits


@kernel
def set_forces(program: Program, face: Face) -> float:
    """Set everything that follows from d and the multipliers. Returns α."""
    alpha, linear, multiplier = (
        _set_values(program, face),
        program.linear,
        total_aversion(program, face),
    )
    covariances, z = border_row(program, program.risk), border_row(program, program.penalty)
    for i in range(program.blocks):
        face.impact[i] = slope = impact_slope(program.costs, i, face.d[i] - program.held[i])
        face.net[i] = program.mu[i] - multiplier * covariances[i] - slope
    subtract_charges(program, linear, face.multipliers, face.net)
    length = splat(0.0)
    for i in range(program.blocks):
        d = face.d[i]
        signs = signs_beside(program, i, d)
        least = paid(program, face, i, signs[0], signs[1])
        most = paid(program, face, i, signs[2], signs[3])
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
    linear, multipliers, size, unhedged = program.linear, face.multipliers, face.fall, splat(0.0)
    for i in range(program.blocks):
        unhedged += abs(face.d[i]) * program.volatility[i]
    of_risk = total_aversion(program, face) * lane_sum(unhedged)
    z, shared = (
        border_row(program, program.penalty),
        1 + abs(multipliers[0]) + multipliers[program.turnover] + multipliers[program.gross],
    )
    for i in range(program.blocks):
        size[i] = shared + abs(program.mu[i]) + abs(z[i]) + of_risk * program.volatility[i]
        position = where(face.d[i] < program.zero[i], -1.0, 0.0)
        size[i] -= linear_slope(program.costs, i, splat(-1.0), position)
    for i in range(program.blocks if program.costs.power else 0):
        left = face.net[i] - clip(face.net[i], face.least[i], face.most[i])
        stiffness = curvature(program.costs, i, face.impact[i], left)
        size[i] += abs(face.impact[i]) + stiffness * (abs(face.d[i]) + 1 / program.assets)
    for j in range(1, linear):
        for i in range(program.blocks if multipliers[j] != 0 else 0):
            size[i] += abs(multipliers[j] * border_row(program, j)[i])
    misses, total = splat(0.0), splat(0.0)
    for i in range(program.blocks):
        miss = abs(face.net[i] - clip(face.net[i], face.least[i], face.most[i])) / size[i]
        outside = maximum(program.knots[i] - face.d[i], face.d[i] - upper_bounds(program)[i])
        misses, total = maximum(misses, maximum(miss, outside)), total + miss
    worst, check = lane_max(misses), lane_sum(total)
    for j in range(program.limits):
        over, under = face.values[j] - program.ceiling[j], program.floor[j] - face.values[j]
        slack = -over if multipliers[j] > 0 else -under if multipliers[j] < 0 else 0.0
        breach = max(over, under, slack) / max(face.sizes[j], 1e-300)
        worst, check = max(worst, breach), check + breach
    return worst if check < math.inf else math.inf
