"""Newton's method on the multipliers alone, for a factor model.

Write Σ = RᵀR + D, and let u stand for R·d. Given u, the limits' multipliers, the total aversion λ
and s = 1/α, the problem falls apart by asset. Each one has the curvature sξ + λD, the force
μ̂ − λRᵀu − Aᵀν, its costs, and an answer in closed form. So there are only a few unknowns, and only
the free assets enter their Newton system. s is kept after the other multipliers, with Ξd as its
gradient.

The method need not converge where curvature is scarce. Its answer is a guess until it is checked.
"""

import math
from typing import NamedTuple

from diffxi.solvers.kernels import costs, systems
from diffxi.solvers.kernels.active_set import set_slopes
from diffxi.solvers.kernels.arguments import (
    DENSE,
    Shape,
    in_blocks,
    system_rows,
)
from diffxi.solvers.kernels.lanes import (
    Numbers,
    Vector,
    any_lane,
    as_numbers,
    kernel,
    lane_sum,
    maximum,
    splat,
    where,
)
from diffxi.solvers.kernels.optimality import Face, total_aversion
from diffxi.solvers.kernels.program import (
    Program,
    add_loadings,
    border_row,
    impact_size,
    paid_on,
    root,
    subtract_charges,
    upper_bounds,
)
from diffxi.solvers.kernels.systems import System
from diffxi.solvers.kernels.vectors import (
    clip,
    copy,
    fill,
    multiply,
    ratio,
)

MOST_STEPS, MOST_SHORTENINGS, STARTING_ROUNDS = 30, 8, 4
WARM_RIDGE = 0.01  # the first ridge from a warm start, where a cold one has 1
# Sizes of a step, relative to d.
CONVERGED = 3e-7  # a whole step this small leaves an error near rounding
UNSETTLED = 0.75  # after a larger one, λ and s wait a step for the other multipliers
DIVERGED = 30.0
MOST_GROWTH = 4.0  # of λ and of s, in one step
OVERSHOOT = 1.2  # how much farther than predicted the assets may move in a step
NEGLIGIBLE_RISK = 0.3  # λ may jump to or from 0 where its charge is this share of Ξ's
APEX = 100.0  # α is taken for 0 once s has grown so many times
LINEAR = 0.01  # without Ξ, it is taken for a linear program once λ has shrunk to this share


class Dual(NamedTuple):
    net: Vector  # μ̂ less the linear limits' charges
    net_step: Vector
    common: Vector  # Rᵀu
    common_step: Vector
    push: Vector  # how much the step adds to each asset's force, to first order
    trial: Vector  # d, part of the way along the step
    u: Numbers
    misses: Numbers  # the system's right side: the factors' rows, then the limits'
    steps: Numbers  # its solution: Δu, then the changes of the multipliers
    pins: Numbers  # for each limit, the change that is forced on it, or infinity


@kernel
def _sizes(shape: Shape) -> tuple[int, int]:
    return in_blocks(shape, shape.assets), in_blocks(shape, system_rows(shape))


@kernel
def dual_blocks(shape: Shape) -> int:
    blocks, rows = _sizes(shape)
    return 6 * blocks + 4 * rows


@kernel
def new_dual(shape: Shape, memory: Vector) -> Dual:
    blocks, rows = _sizes(shape)
    small = memory + 6 * blocks
    return Dual(
        memory,
        memory + blocks,
        memory + 2 * blocks,
        memory + 3 * blocks,
        memory + 4 * blocks,
        memory + 5 * blocks,
        as_numbers(small),
        as_numbers(small + rows),
        as_numbers(small + 2 * rows),
        as_numbers(small + 3 * rows),
    )


@kernel
def _is_curved(program: Program) -> bool:
    """Whatever the cap and Ξ do."""
    return program.risk_aversion > 0 or program.costs.power > 0


@kernel
def suits(program: Program) -> bool:
    """It needs curvature, and a specific variance for every asset that can move."""
    if program.factors == DENSE:
        return False
    for i in range(program.blocks):
        if any_lane((program.specific[i] == 0) & (program.knots[i] < upper_bounds(program)[i])):
            return False
    cap = program.ceiling[program.risk]
    return cap > 0 and (cap < math.inf or _is_curved(program))


@kernel
def _multiplier_at(program: Program, face: Face, dual: Dual, limit: int, length: float) -> float:
    return face.multipliers[limit] + length * dual.steps[program.factors + limit]


@kernel
def _respond(program: Program, system: System, face: Face, dual: Dual, length: float) -> float:
    """Set `trial`, and mark the free assets, at this length of step. Returns push·(trial − d)."""
    blocks, knots, work = program.blocks, program.knots, splat(0.0)
    turnover = _multiplier_at(program, face, dual, program.turnover, length)
    gross = _multiplier_at(program, face, dual, program.gross, length)
    risk = program.risk_aversion + _multiplier_at(program, face, dual, program.risk, length)
    inverse_alpha = _multiplier_at(program, face, dual, program.penalty, length)
    for i in range(blocks):
        net = dual.net[i] + length * dual.net_step[i]
        net -= risk * (dual.common[i] + length * dual.common_step[i])
        of_xi = inverse_alpha * program.xi[i]
        own = maximum(of_xi + risk * program.specific[i], 1e-200)
        # The asset ends in the last segment whose lower end it would leave, or else in the first.
        force, low, high = net - paid_on(program, i, turnover, gross), knots[i], knots[blocks + i]
        for segment in range(1, program.segments):
            box = segment * blocks + i
            left = net - paid_on(program, box, turnover, gross)
            enters = left > own * knots[box] + program.impact_slopes[box]
            force, low = where(enters, left, force), where(enters, knots[box], low)
            high = where(enters, knots[box + blocks], high)
        wanted, of_impact = costs.response(program.costs, i, program.held[i], force, own)
        dual.trial[i] = d = clip(wanted, low, high)
        system.diagonal[i] = where((wanted > low) & (wanted < high), of_xi + of_impact, math.inf)
        work += dual.push[i] * (d - face.d[i])
    return lane_sum(work)


@kernel
def _alpha(program: Program, d: Vector) -> float:
    total = splat(0.0)
    for i in range(program.blocks):
        total += program.xi[i] * d[i] * d[i]
    return math.sqrt(lane_sum(total))


@kernel
def _start_cold(program: Program, face: Face, dual: Dual) -> None:
    """From the λ at which specific risk alone would fill the cap. A high λ keeps assets free.

    Under a risk aversion, the budget's multiplier starts where specific risk would spend it all.
    """
    blocks, risk = program.blocks, program.risk
    total = gain = compliance = splat(0.0)
    for i in range(blocks):
        total += ratio(program.mu[i] * program.mu[i], program.specific[i])
        compliance += ratio(splat(1.0), program.specific[i])
    multiplier = max(
        math.sqrt(lane_sum(total) / (2 * program.ceiling[risk])), program.risk_aversion
    )
    level = (
        -program.unspent * program.risk_aversion / lane_sum(compliance) if program.unspent else 0.0
    )
    for i in range(blocks):
        dual.net[i] = net = program.mu[i] - level * program.border[i]
        d = ratio(net, multiplier * program.specific[i])
        if program.costs.power:
            own = multiplier * program.specific[i] + 1e-200
            d = costs.response(program.costs, i, program.held[i], net, own)[0]
        face.d[i] = d = clip(d, program.knots[i], upper_bounds(program)[i])
        gain += abs(net * d)
    for j in range(risk):
        face.multipliers[j] = level if j == 0 else 0.0
    alpha = _alpha(program, face.d)
    share = max(1 - alpha / lane_sum(gain), 0.1) if lane_sum(gain) > 0 else 1.0
    face.multipliers[risk] = max(multiplier * share - program.risk_aversion, 0.0)


@kernel
def _start_warm(program: Program, face: Face, dual: Dual) -> None:
    """From the face's d and multipliers, which solved a similar problem."""
    multiply(root(program), program.factors, program.blocks, face.d, dual.u)
    add_loadings(program, dual.u, dual.common)
    copy(program.blocks, program.mu, dual.net)
    subtract_charges(program, program.linear, face.multipliers, dual.net)


@kernel
def _start(program: Program, system: System, face: Face, dual: Dual, is_warm: bool) -> None:
    """Set d to the assets' response to the first multipliers, with an s that suits it."""
    for i in range(program.blocks):
        dual.net_step[i] = dual.common[i] = dual.common_step[i] = dual.push[i] = splat(0.0)
    for j in range(program.factors + program.border_rows):
        dual.u[j] = dual.steps[j] = 0.0
    if is_warm:
        _start_warm(program, face, dual)
    else:
        _start_cold(program, face, dual)
    alpha = _alpha(program, face.d)
    face.multipliers[program.penalty] = 1 / alpha if alpha > 0 else 0.0
    _respond(program, system, face, dual, 0.0)
    for _ in range(STARTING_ROUNDS if alpha > 0 else 0):
        alpha = _alpha(program, dual.trial) or alpha
        face.multipliers[program.penalty] = 1 / alpha
        _respond(program, system, face, dual, 0.0)
    copy(program.blocks, dual.trial, face.d)


@kernel
def can_start_from(program: Program, face: Face) -> bool:
    """Whether the face's multipliers give the assets the curvature that a response needs."""
    return total_aversion(program, face) > 0 or _alpha(program, face.d) > 0


@kernel
def _linearise(
    program: Program, system: System, face: Face, dual: Dual, ridge: float
) -> tuple[float, float]:
    """Set the border, the sides, the softnesses and the misses.

    Returns the size of the curved terms, and a cap's multiplier that is negligible beside them.

    A limit may have no free asset to move. So each is softened as if by `ridge` more of them.
    """
    blocks, factors, linear = program.blocks, program.factors, program.linear
    risk, misses, u = total_aversion(program, face), dual.misses + factors, dual.u
    multiply(root(program), factors + linear, blocks, face.d, dual.misses)
    if risk == 0:
        for j in range(factors):
            u[j] = dual.misses[j]
        fill(blocks, dual.common, 0.0)
        add_loadings(program, u, dual.common)
    turnover = gross = specific = compliance = free = splat(0.0)
    for i in range(blocks):
        d = face.d[i]
        set_slopes(program, i, d, splat(0.0))
        border_row(program, program.risk)[i] = program.specific[i] * d + dual.common[i]
        border_row(program, program.penalty)[i] = program.xi[i] * d
        turnover, gross = turnover + abs(d - program.held[i]), gross + abs(d - program.zero[i])
        specific += program.specific[i] * d * d
        free += where(system.diagonal[i] < math.inf, 1.0, 0.0)
        compliance += 1.0 / (system.diagonal[i] + risk * program.specific[i])
    misses[program.turnover], misses[program.gross] = lane_sum(turnover), lane_sum(gross)
    alpha, variance, drift = _alpha(program, face.d), lane_sum(specific), 0.0
    of_impact = impact_size(program, face.d)
    curvature = risk * variance + face.multipliers[program.penalty] * alpha**2 + of_impact
    mean_compliance = lane_sum(compliance) / max(lane_sum(free), 1.0)
    ridge *= max(mean_compliance, program.typical_weight**2 / curvature) / program.assets
    for j in range(program.risk):
        multiplier, floor, ceiling = face.multipliers[j], program.floor[j], program.ceiling[j]
        is_above = multiplier > 0 or (multiplier == 0 and misses[j] > ceiling) or floor == ceiling
        face.sides[j] = 1.0 if is_above else -1.0 if multiplier < 0 or misses[j] < floor else 0.0
        system.softness[j] = ridge * program.squares[j] if face.sides[j] else math.inf
        misses[j] -= ceiling if is_above else floor
    for j in range(factors):
        dual.misses[j] -= u[j]
        variance, drift = variance + u[j] ** 2, drift + u[j] * dual.misses[j]
    # 1/√(dᵀΣd) and 1/α are nearly linear in λ and s, so the equations are written in those.
    used = math.sqrt(variance / (2 * program.ceiling[program.risk]))
    misses[program.risk] = variance * (used - 1) + drift
    misses[program.penalty] = alpha**2 * (alpha * face.multipliers[program.penalty] - 1)
    system.softness[program.risk] = (
        0.0 if face.multipliers[program.risk] > 0 or used > 1 else math.inf
    )
    system.softness[program.penalty] = (
        -(alpha**3) if face.multipliers[program.penalty] > 0 else math.inf
    )
    return curvature, NEGLIGIBLE_RISK * (alpha + of_impact) / lane_sum(specific)


@kernel
def _pin(program: Program, face: Face, dual: Dual, negligible: float, growth: float) -> bool:
    """Cut short each change that would turn a multiplier's sign, or move λ or s too far.

    λ may grow or shrink `growth` times. A growth of 1 holds both λ and s.
    """
    risk, changes, is_any_cut = program.risk, dual.steps + program.factors, False
    for j in range(program.border_rows):
        multiplier, change = face.multipliers[j], changes[j]
        if j >= risk and growth == 1:
            change = 0.0
        elif j >= risk:
            own, fixed = (growth, program.risk_aversion) if j == risk else (MOST_GROWTH, 0.0)
            may_vanish = j == risk and multiplier <= negligible and multiplier + change <= 0
            least = 0.0 if may_vanish else max((fixed + multiplier) / own - fixed, 0.0)
            most = max((fixed + multiplier) * own - fixed, negligible if j == risk else 0.0)
            change = min(max(change, least - multiplier), most - multiplier)
        elif face.sides[j] * (multiplier + change) < 0 and program.floor[j] < program.ceiling[j]:
            change = -multiplier
        is_any_cut |= change != changes[j]
        dual.pins[j] = change if change != changes[j] else math.inf
        changes[j] = change
    return is_any_cut


@kernel
def _direction(
    program: Program, system: System, face: Face, dual: Dual, negligible: float, growth: float
) -> tuple[float, float]:
    """Set the step. Returns the dual's curvature along it: from the factors, and from the rest."""
    blocks, factors, linear = program.blocks, program.factors, program.linear
    risk, changes = total_aversion(program, face), dual.steps + factors
    systems.factor(program, system, risk, 1e-200, 0.0)
    for j in range(program.border_rows):
        dual.pins[j] = math.inf
    systems.solve_multipliers(program, system, dual.misses, dual.pins, dual.steps)
    if _pin(program, face, dual, negligible, growth):
        systems.refactor_pinned(system, dual.pins)
        systems.solve_multipliers(program, system, dual.misses, dual.pins, dual.steps)
        _pin(program, face, dual, negligible, growth)
    of_factors = of_limits = 0.0
    for j in range(factors):
        dual.steps[j] = dual.steps[j] / risk if risk > 0 else 0.0
        of_factors += risk * dual.steps[j] ** 2
    for j in range(program.risk):
        of_limits += system.softness[j] * changes[j] ** 2 if face.sides[j] else 0.0
    fill(blocks, dual.net_step, 0.0)
    fill(blocks, dual.common_step, 0.0)
    subtract_charges(program, linear, changes, dual.net_step)
    add_loadings(program, dual.steps, dual.common_step)
    of_assets = splat(0.0)
    for i in range(blocks):
        push = dual.net_step[i] - risk * dual.common_step[i]
        for j in range(program.turnover, program.border_rows):
            push -= changes[j] * border_row(program, j)[i]
        dual.push[i] = push
        of_assets += push * push * system.inverse[i]
    return of_factors, of_limits + lane_sum(of_assets)


@kernel
def _step(
    program: Program, system: System, face: Face, dual: Dual, ridge: float, growth: float
) -> tuple[float, float]:
    """Returns the share of the step that was taken, and the whole step's size relative to d."""
    scale, negligible = _linearise(program, system, face, dual, ridge)
    of_factors, of_rest = _direction(program, system, face, dual, negligible, growth)
    predicted, length = of_factors + of_rest, 1.0
    for left in range(MOST_SHORTENINGS, -1, -1):
        found = _respond(program, system, face, dual, length) + length * of_factors
        if found <= OVERSHOOT * predicted + 1e-15 * scale or not left:
            break
        length *= max(predicted / found, 0.1)
    for i in range(program.blocks):
        face.d[i] = dual.trial[i]
        dual.net[i] += length * dual.net_step[i]
        dual.common[i] += length * dual.common_step[i]
    for j in range(program.factors):
        dual.u[j] += length * dual.steps[j]
    for j in range(program.border_rows):
        face.multipliers[j] += length * dual.steps[program.factors + j]
    return length, math.sqrt(predicted / scale)


@kernel
def approach(
    program: Program, system: System, face: Face, dual: Dual, is_warm: bool
) -> tuple[bool, bool, int]:
    """Set the face. Returns whether it seems optimal, whether α seems 0, and the steps."""
    _start(program, system, face, dual, is_warm)
    multipliers, risk, penalty = face.multipliers, program.risk, program.penalty
    ridge, growth = WARM_RIDGE if is_warm else 1.0, MOST_GROWTH
    first_risk, first_inverse_alpha, last_change, waits = (
        multipliers[risk],
        multipliers[penalty],
        0.0,
        False,
    )
    for steps in range(1, MOST_STEPS + 1):
        before = total_aversion(program, face)
        length, size = _step(program, system, face, dual, ridge, 1.0 if waits else growth)
        if length == 1 and size < CONVERGED and not waits:
            return True, False, steps
        if multipliers[penalty] > APEX * first_inverse_alpha:
            return True, True, steps
        is_linear = multipliers[penalty] == 0 and multipliers[risk] < LINEAR * first_risk
        if not size < DIVERGED or (is_linear and not _is_curved(program)):
            break
        after = total_aversion(program, face)
        change = after - before
        is_as_far_as_allowed = max(after, before) > 0.999 * growth * min(after, before)
        if change * last_change < 0 and is_as_far_as_allowed:
            growth = math.sqrt(growth * math.sqrt(growth))  # to the power ¾, which ends the swing
        last_change, waits = change or last_change, size > UNSETTLED and not waits
        ridge = max(min(size, 1.0), ridge if length < 1 else 0.0)
    return False, False, steps
