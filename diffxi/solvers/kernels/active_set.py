"""The exact finish. `torch_backend/active_set.py` describes it, and takes the same steps."""

import math

from diffxi.solvers import tuning
from diffxi.solvers.kernels import costs, systems
from diffxi.solvers.kernels.lanes import (
    Lanes,
    Vector,
    kernel,
    lane_max,
    lane_sum,
    maximum,
    minimum,
    splat,
    where,
)
from diffxi.solvers.kernels.optimality import (
    Face,
    paid,
    residual,
    set_forces,
    signs_beside,
    total_aversion,
)
from diffxi.solvers.kernels.program import (
    Program,
    border_row,
    force_scale,
    impact_size,
    paid_on,
    subtract_charges,
    times_sigma,
)
from diffxi.solvers.kernels.systems import System
from diffxi.solvers.kernels.vectors import clip, combine, dot
from diffxi.solvers.tuning import Effort


@kernel
def _force_scale(program: Program, face: Face, alpha: float) -> float:
    penalties = alpha + program.risk_aversion * face.values[program.risk]
    return force_scale(program, face.multipliers, penalties + impact_size(program, face.d))


@kernel
def _square_of_gradient(program: Program, limit: int) -> float:
    row = border_row(program, limit)
    square = dot(program.blocks, row, row) if limit == program.risk else program.squares[limit]
    return square if square > 0 else 1e-32


@kernel
def _guess_limits(program: Program, face: Face, stiffness: float) -> None:
    """Set the side on which each limit binds, and keep only the multipliers that this allows."""
    for j in range(program.limits):
        multiplier, value, own = (
            face.multipliers[j],
            face.values[j],
            stiffness / _square_of_gradient(program, j),
        )
        room = tuning.TOLERANCE / 4 * face.sizes[j]
        above = multiplier + own * (value - program.ceiling[j] - room * (multiplier <= 0)) > 0
        below = multiplier + own * (value - program.floor[j] + room * (multiplier >= 0)) < 0
        is_equation = program.floor[j] == program.ceiling[j]
        face.sides[j] = 1.0 if is_equation or above else -1.0 if below else 0.0
        face.multipliers[j] = multiplier if is_equation or face.sides[j] * multiplier > 0 else 0.0


@kernel
def _guess_assets(program: Program, face: Face, alpha: float, is_at_apex: bool) -> None:
    """Move each asset onto the knot or segment that a short step along its force finds."""
    blocks, knots, own = program.blocks, program.knots, program.segments * program.blocks
    stiffness, multiplier = (
        tuning.ASSET_STIFFNESS * _force_scale(program, face, alpha) / program.typical_weight,
        total_aversion(program, face),
    )
    turnover, gross = face.multipliers[program.turnover], face.multipliers[program.gross]
    for i in range(blocks):
        d, reached = face.d[i], knots[i]
        curvature = program.xi[i] * (1 / alpha if alpha > 0 else 0.0) + stiffness
        curvature += multiplier * program.volatility[i] * program.volatility[i]
        compliance = 1.0 / curvature
        for segment in range(program.segments):
            box = segment * blocks + i
            force = face.net[i] - paid_on(program, box, turnover, gross)
            if program.costs.power:
                compliance = 1.0 / (
                    curvature + costs.curvature(program.costs, i, face.impact[i], force)
                )
            wanted = d + where(abs(force) > tuning.TOLERANCE / 4, force * compliance, 0.0)
            reached = where(wanted > knots[box], minimum(wanted, knots[box + blocks]), reached)
        low, high = knots[i], knots[own + i]
        low, high = where(reached >= high, high, low), where(reached <= low, low, high)
        for segment in range(1, program.segments):
            box = segment * blocks + i
            below = paid_on(program, box - blocks, turnover, gross)
            is_real = paid_on(program, box, turnover, gross) > below
            low = where(is_real & (knots[box] <= reached), maximum(low, knots[box]), low)
            high = where(is_real & (knots[box] >= reached), minimum(high, knots[box]), high)
        if is_at_apex:
            is_held, nearest = program.xi[i] > 0, clip(d, knots[i], knots[own + i])
            low, high = where(is_held, nearest, low), where(is_held, nearest, high)
        face.low[i], face.high[i], face.d[i] = low, high, clip(d, low, high)


@kernel
def set_slopes(program: Program, i: int, d: Lanes, on_knot: Lanes) -> None:
    """Put in the border the gradients of turnover and gross exposure at d, or `on_knot` there."""
    held, zero = program.held[i], program.zero[i]
    border_row(program, program.turnover)[i] = where(d > held, 1.0, where(d < held, -1.0, on_knot))
    border_row(program, program.gross)[i] = where(d > zero, 1.0, where(d < zero, -1.0, on_knot))


@kernel
def factor_face(
    program: Program, system: System, face: Face, alpha: float, flattest: float
) -> None:
    """Linearise the conditions on the assets with low < high, and on the limits with a side.

    `move` holds the forces that the step is to use up.
    """
    for i in range(program.blocks):
        is_free = (face.low[i] < face.high[i]) & ((program.xi[i] == 0) | (splat(alpha) > 0))
        face.curvature[i] = costs.curvature(program.costs, i, face.impact[i], face.move[i])
        curvature = program.xi[i] * (1 / alpha if alpha > 0 else 0.0) + face.curvature[i]
        system.diagonal[i] = where(is_free, curvature, math.inf)
    for j in range(program.limits):
        system.softness[j] = 0.0 if face.sides[j] != 0 else math.inf
    # Ξ's Hessian is (Ξ − zzᵀ)/α. Its second part is one more row, of negative softness.
    system.softness[program.penalty] = -alpha if alpha > 0 else math.inf
    systems.factor(
        program,
        system,
        total_aversion(program, face),
        flattest * _force_scale(program, face, alpha),
        0.0,
    )


@kernel
def subtract_fall(program: Program, face: Face, alpha: float, into: Vector) -> None:
    """into −= how much `move` and `change` lower the net gains."""
    blocks, z, inverse = (
        program.blocks,
        border_row(program, program.penalty),
        1 / alpha if alpha > 0 else 0.0,
    )
    times_sigma(program, face.move, face.fall)
    along, multiplier = dot(blocks, z, face.move), total_aversion(program, face)
    for i in range(blocks):
        into[i] -= (
            multiplier * face.fall[i] + (program.xi[i] * face.move[i] - along * z[i]) * inverse
        )
        into[i] -= face.curvature[i] * face.move[i]
    subtract_charges(program, program.penalty, face.change, into)


@kernel
def _length(
    program: Program, system: System, face: Face, alpha: float, overshoot: float, miss: float
) -> float:
    """The longest step, up to 1 unless stalled, that passes no change of face by the overshoot."""
    moved, longest = splat(0.0), 1.0
    for i in range(program.blocks):
        moved += abs(face.move[i])
    if lane_sum(moved) < tuning.STALLED * miss and miss > tuning.TOLERANCE:
        overshoot = min(overshoot, max(tuning.STALLED * miss, tuning.TOLERANCE))
        longest = tuning.FARTHEST
    rise, force, closeness = (
        system.diagonal,
        overshoot * _force_scale(program, face, alpha),
        splat(1 / longest),
    )
    for i in range(program.blocks):
        rise[i] = splat(0.0)
    subtract_fall(program, face, alpha, rise)
    of_turnover, of_gross = face.change[program.turnover], face.change[program.gross]
    for i in range(program.blocks):
        move, d, net = face.move[i], face.d[i], face.net[i]
        room = (
            where(move > 0, face.high[i] - d, d - face.low[i]) + overshoot * program.typical_weight
        )
        signs = signs_beside(program, i, d)
        least = of_turnover * signs[0] + of_gross * signs[1]
        most = of_turnover * signs[2] + of_gross * signs[3]
        downward = (least - rise[i]) / (maximum(net - face.least[i], 0.0) + force)
        upward = (rise[i] - most) / (maximum(face.most[i] - net, 0.0) + force)
        own = where(face.low[i] < face.high[i], abs(move) / room, maximum(downward, upward))
        closeness = where(
            (program.xi[i] == 0) | (splat(alpha) > 0), maximum(own, closeness), closeness
        )
    worst = lane_max(closeness)
    for j in range(program.limits):
        if face.sides[j] != 0 and program.floor[j] < program.ceiling[j]:
            margin_of_multiplier = abs(face.multipliers[j]) + force / math.sqrt(
                _square_of_gradient(program, j)
            )
            worst = max(worst, -face.sides[j] * face.change[j] / margin_of_multiplier)
    return 1 / worst


@kernel
def _step(program: Program, system: System, face: Face, alpha: float, effort: Effort) -> bool:
    """Returns whether the step was finite."""
    turnover, gross = border_row(program, program.turnover), border_row(program, program.gross)
    for i in range(program.blocks):
        # An asset that has just left a knot is still on it, and takes the slopes of its segment.
        d, low, high = face.d[i], face.low[i], face.high[i]
        set_slopes(program, i, d, where(d < high, 1.0, 0.0) - where(d > low, 1.0, 0.0))
        face.move[i] = face.net[i] - paid(program, face, i, turnover[i], gross[i])
    for j in range(program.limits):
        miss = (program.ceiling[j] if face.sides[j] > 0 else program.floor[j]) - face.values[j]
        # Rounding must not push the multipliers of limits that repeat each other.
        face.change[j] = miss if abs(miss) > tuning.ROUNDING / 4 * face.sizes[j] else 0.0
    face.change[program.penalty] = worst = 0.0
    for j in range(program.risk):
        if face.sides[j] != 0 and program.largest[j] > 0:
            worst = max(worst, abs(face.change[j]) / program.largest[j])
    factor_face(program, system, face, alpha, effort.flattest)
    systems.solve(program, system, face.move, face.change)
    if not dot(program.blocks, face.move, face.move) < math.inf:
        return False
    length = _length(program, system, face, alpha, effort.overshoot, worst)
    combine(program.blocks, 1.0, face.d, length, face.move, face.d)
    for j in range(program.limits):
        face.multipliers[j] += length * face.change[j]
    return True


@kernel
def finish(
    program: Program, system: System, face: Face, is_at_apex: bool, effort: Effort
) -> tuple[bool, int]:
    """Step on from d and the multipliers. Returns whether they are optimal, and the steps."""
    for steps in range(effort.steps + 1):
        for i in range(program.blocks if is_at_apex else 0):
            face.d[i] = where(program.xi[i] > 0, 0.0, face.d[i])
        alpha = set_forces(program, face)
        _guess_limits(program, face, _force_scale(program, face, alpha) / program.typical_weight)
        _guess_assets(program, face, alpha, is_at_apex)
        alpha = set_forces(program, face)
        if residual(program, face) <= effort.tolerance:
            return True, steps
        if steps == effort.steps or not _step(program, system, face, alpha, effort):
            break
    return False, steps
