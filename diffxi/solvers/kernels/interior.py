"""The interior-point method. `torch_backend/interior.py` describes it, and takes the same steps.

The boxes lie in one run: each segment's vector over the assets, then the limits.
"""

import math
from typing import NamedTuple

from diffxi.constants import FAR
from diffxi.solvers import tuning
from diffxi.solvers.kernels import cones, costs, systems
from diffxi.solvers.kernels.arguments import (
    Shape,
    in_blocks,
    limit_blocks,
    segment_count,
)
from diffxi.solvers.kernels.cones import Cone, Scales, head, image, inner
from diffxi.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    Numbers,
    Vector,
    as_numbers,
    kernel,
    lane_max,
    lane_numbers,
    lane_sum,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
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
from diffxi.solvers.kernels.vectors import (
    block_at,
    clip,
    combine,
    fill,
    multiply,
    ratio,
)


class Interior(NamedTuple):
    boxes: int  # blocks of them. What has two ends holds all the lower ones, then the upper.
    own: int  # the blocks that are the assets'
    slacks: Vector
    duals: Vector  # zero for a box with no width
    inverse_slacks: Vector
    wanted_duals: Vector
    dual_steps: Vector
    moves: Vector
    compliance: Vector  # how far each box moves under a unit force
    gain: Vector  # the force on each box, without its ends'
    shares: Vector  # of each segment in its asset's compliance
    multipliers: Vector
    breaches: Vector
    change: Vector  # the limits' side of Newton's system, then its solution
    cones: Vector


@kernel
def _sizes(shape: Shape) -> tuple[int, int]:
    return segment_count(shape) * in_blocks(shape, shape.assets), limit_blocks(shape)


@kernel
def interior_blocks(shape: Shape) -> int:
    own, limits = _sizes(shape)
    return (
        14 * (own + limits)
        + 3 * limits
        + 2 * cones.POINTS * cones.span(in_blocks(shape, shape.assets))
    )


@kernel
def new_interior(shape: Shape, memory: Vector) -> Interior:
    own, limits = _sizes(shape)
    boxes = own + limits
    small = memory + 14 * boxes
    return Interior(
        boxes,
        own,
        memory,
        memory + 2 * boxes,
        memory + 4 * boxes,
        memory + 6 * boxes,
        memory + 8 * boxes,
        memory + 10 * boxes,
        memory + 11 * boxes,
        memory + 12 * boxes,
        memory + 13 * boxes,
        small,
        small + limits,
        small + 2 * limits,
        small + 3 * limits,
    )


@kernel
def _cones(blocks: int, point: Interior) -> tuple[Cone, Cone]:
    """Those of the cap and of Ξ."""
    second = point.cones + cones.POINTS * cones.span(blocks)
    return cones.new_cone(blocks, point.cones), cones.new_cone(blocks, second)


@kernel
def _complete_pairs(program: Program, of_cap: Vector, of_penalty: Vector) -> None:
    """Give two cone points the vector that the first has, and each its image."""
    blocks, d = program.blocks, of_cap + 1
    times_sigma(program, d, image(blocks, of_cap))
    for i in range(blocks):
        of_penalty[1 + i], of_penalty[1 + blocks + i] = d[i], program.xi[i] * d[i]


@kernel
def _place(
    point: Interior, box: int, wanted: Lanes, low: Lanes, high: Lanes, margin: Lanes
) -> Lanes:
    """Put a box near `wanted`, a margin from both ends. One with no width gets slacks of 0."""
    margin = minimum(margin, (high - low) / 2)
    inside = clip(wanted, low + margin, high - margin)
    point.slacks[box] = maximum(inside - low, margin)
    point.slacks[point.boxes + box] = maximum(high - inside, margin)
    return inside


@kernel
def _place_assets(program: Program, point: Interior, d: Vector) -> tuple[float, float]:
    """Returns the turnover and the gross exposure, with each segment counted as it is filled."""
    blocks, knots, wanted = program.blocks, program.knots, splat(program.unspent / program.assets)
    margin, turnover, gross = splat(tuning.MARGIN * program.typical_weight), splat(0.0), splat(0.0)
    for i in range(blocks):
        d[i] = anchor = clip(wanted, knots[i], knots[point.own + i])
        turnover += abs(anchor - program.held[i])
        gross += abs(anchor - program.zero[i])
        for segment in range(program.segments):
            box = segment * blocks + i
            low, high = knots[box], knots[box + blocks]
            shift = _place(point, box, wanted, low, high, margin) - clip(anchor, low, high)
            d[i] += shift
            turnover += program.turnover_slopes[box] * shift
            gross += program.gross_slopes[box] * shift
    return lane_sum(turnover), lane_sum(gross)


@kernel
def _place_limits(program: Program, point: Interior) -> None:
    """`breaches` comes in as the limits' values."""
    count = program.risk
    for k in range(point.boxes - point.own):
        floor, ceiling = block_at(program.floor, k, count), block_at(program.ceiling, k, count)
        is_real = lane_numbers() + WIDTH * k < count
        is_real &= (floor > -math.inf) | (ceiling < math.inf)
        size, value = (
            sqrt(block_at(program.squares, k, count)),
            where(is_real, point.breaches[k], 0.0),
        )
        size = where(size > 0, size, 1.0)
        far = abs(value) + FAR * size
        low = where(is_real, maximum(floor, -far), 0.0)
        high = where(is_real, maximum(minimum(ceiling, far), low), 0.0)
        margin = tuning.MARGIN * program.typical_weight * size
        point.breaches[k] = value - _place(point, point.own + k, value, low, high, margin)
        point.multipliers[k] = splat(0.0)


@kernel
def _radius(program: Program) -> float:
    """√v, or a radius that no portfolio reaches if there is no cap."""
    total = splat(0.0)
    for i in range(program.blocks):
        total += program.volatility[i]
    reach = FAR * lane_sum(total)
    return min(math.sqrt(2 * program.ceiling[program.risk]), reach if reach > 0 else 1.0)


@kernel
def start(program: Program, point: Interior) -> None:
    blocks, values = program.blocks, as_numbers(point.breaches)
    cap, penalty = _cones(blocks, point)
    turnover, gross = _place_assets(program, point, cap.primal + 1)
    multiply(program.border, program.linear, blocks, cap.primal + 1, values)
    values[program.turnover], values[program.gross] = turnover, gross
    _place_limits(program, point)
    _complete_pairs(program, cap.primal, penalty.primal)
    variance = max(inner(blocks, cap.primal, cap.primal), 0.0)
    alpha, weight = math.sqrt(inner(blocks, penalty.primal, penalty.primal)), program.assets
    product = tuning.FIRST_PRODUCT * program.typical_weight
    penalties = alpha + program.risk_aversion * variance + impact_size(program, cap.primal + 1)
    product += penalties / program.assets
    for end in range(2 * point.boxes):
        point.duals[end] = ratio(splat(product), point.slacks[end])
        point.slacks[end] = where(point.slacks[end] > 0, point.slacks[end], 1.0)
    radius = max(2 * math.sqrt(variance), _radius(program))
    fill(cones.span(blocks), cap.dual, 0.0)
    fill(cones.span(blocks), penalty.dual, 0.0)
    cap.primal[0], penalty.primal[0] = splat(radius), splat(max(2 * alpha, weight * product))
    cap.dual[0], penalty.dual[0] = splat(weight * product / radius), splat(1.0)


@kernel
def _penalties(program: Program, cap: Cone, penalty: Cone) -> float:
    """The size of the objective's curved terms."""
    size = head(penalty.primal) + impact_size(program, cap.primal + 1)
    if program.risk_aversion > 0:
        size += program.risk_aversion * inner(program.blocks, cap.primal, cap.primal)
    return size


@kernel
def _set_gains(program: Program, point: Interior, cap: Cone, penalty: Cone) -> None:
    blocks, net, multipliers = program.blocks, point.moves, as_numbers(point.multipliers)
    for i in range(blocks):
        pushed = image(blocks, cap.dual)[i] + image(blocks, penalty.dual)[i]
        net[i] = program.mu[i] + pushed - program.risk_aversion * image(blocks, cap.primal)[i]
    subtract_charges(program, program.linear, multipliers, net)
    turnover, gross = multipliers[program.turnover], multipliers[program.gross]
    for i in range(blocks):
        for segment in range(program.segments):
            box = segment * blocks + i
            point.gain[box] = net[i] - paid_on(program, box, turnover, gross)
    for box in range(point.own, point.boxes):
        point.gain[box] = point.multipliers[box - point.own]


@kernel
def _add_impact(program: Program, point: Interior) -> None:
    """Each segment bears the impact of its own filling, which its barrier keeps off the holding."""
    blocks, knots = program.blocks, program.knots
    for i in range(blocks):
        for box in range(i, point.own, blocks):
            bought = knots[box] - program.held[i] + point.slacks[box]
            sold = knots[box + blocks] - program.held[i] - point.slacks[point.boxes + box]
            trade = where(program.turnover_slopes[box] > 0, bought, sold)
            slope, compliance = costs.impact_slope(program.costs, i, trade), point.compliance[box]
            point.gain[box] -= slope
            point.compliance[box] = compliance / (
                1 + compliance * costs.curvature(program.costs, i, slope, splat(0.0))
            )


@kernel
def _linearise(
    program: Program, system: System, point: Interior, of_cap: Scales, of_penalty: Scales
) -> None:
    """Eliminate the boxes, and factor what is left."""
    blocks, boxes = program.blocks, point.boxes
    cap, penalty = _cones(blocks, point)
    for box in range(boxes):
        point.inverse_slacks[box] = low = 1.0 / point.slacks[box]
        point.inverse_slacks[boxes + box] = high = 1.0 / point.slacks[boxes + box]
        point.compliance[box] = ratio(
            splat(1.0), point.duals[box] * low + point.duals[boxes + box] * high
        )
        point.wanted_duals[box] = point.wanted_duals[boxes + box] = splat(0.0)
    if program.costs.power:
        _add_impact(program, point)
    of_turnover, of_gross, coupling = splat(0.0), splat(0.0), splat(0.0)
    for i in range(blocks):
        compliance, turnover, gross = splat(0.0), splat(0.0), splat(0.0)
        for segment in range(program.segments):
            box = segment * blocks + i
            compliance += point.compliance[box]
        stiffness = 1.0 / compliance
        for segment in range(program.segments):
            box = segment * blocks + i
            point.shares[box] = share = where(
                compliance > 0, point.compliance[box] * stiffness, 0.0
            )
            turnover += share * program.turnover_slopes[box]
            gross += share * program.gross_slopes[box]
        for segment in range(program.segments):
            box = segment * blocks + i
            a, b = program.turnover_slopes[box] - turnover, program.gross_slopes[box] - gross
            of_turnover += point.compliance[box] * a * a
            of_gross += point.compliance[box] * b * b
            coupling += point.compliance[box] * a * b
        system.diagonal[i] = stiffness + program.xi[i] * (1 / of_penalty.eta_squared)
        border_row(program, program.turnover)[i], border_row(program, program.gross)[i] = (
            turnover,
            gross,
        )
        border_row(program, program.risk)[i] = image(blocks, cap.scaling)[i]
        border_row(program, program.penalty)[i] = image(blocks, penalty.scaling)[i]
    for j in range(program.risk):
        system.softness[j] = as_numbers(point.compliance + point.own)[j]
    system.softness[program.turnover] += lane_sum(of_turnover)
    system.softness[program.gross] += lane_sum(of_gross)
    for j in range(program.risk):
        if program.floor[j] == -math.inf and program.ceiling[j] == math.inf:
            system.softness[j] = math.inf
    system.softness[program.risk] = of_cap.eta_squared / 2
    system.softness[program.penalty] = of_penalty.eta_squared * (0.5 - head(penalty.scaling) ** 2)
    total_aversion = program.risk_aversion + 1 / of_cap.eta_squared
    flattest = tuning.FLATTEST * force_scale(
        program, as_numbers(point.multipliers), _penalties(program, cap, penalty)
    )
    systems.factor(program, system, total_aversion, flattest, lane_sum(coupling))


@kernel
def _direction(
    program: Program, system: System, point: Interior, of_cap: Scales, of_penalty: Scales
) -> float:
    """Set every step, toward `wanted_duals` and the cones' aims. Returns 1 / the longest length."""
    blocks, boxes, moves = program.blocks, point.boxes, point.moves
    cap, penalty = _cones(blocks, point)
    step, change = cap.primal_step + 1, as_numbers(point.change)
    turnover, gross = border_row(program, program.turnover), border_row(program, program.gross)
    for box in range(boxes):
        moves[box] = point.gain[box] + point.wanted_duals[box] - point.wanted_duals[boxes + box]
    of_turnover, of_gross = splat(0.0), splat(0.0)
    for i in range(blocks):
        mean = splat(0.0)
        for segment in range(program.segments):
            box = segment * blocks + i
            mean += point.shares[box] * moves[box]
        for segment in range(program.segments):
            box = segment * blocks + i
            moves[box] = point.compliance[box] * (moves[box] - mean)
            of_turnover += (program.turnover_slopes[box] - turnover[i]) * moves[box]
            of_gross += (program.gross_slopes[box] - gross[i]) * moves[box]
        step[i] = mean + image(blocks, cap.aim)[i] + image(blocks, penalty.aim)[i]
    for k in range(boxes - point.own):
        moves[point.own + k] *= point.compliance[point.own + k]
        point.change[k] = moves[point.own + k] - point.breaches[k]
    shrink = _radius(program) - head(cap.primal)
    change[program.turnover] -= lane_sum(of_turnover)
    change[program.gross] -= lane_sum(of_gross)
    change[program.risk] = head(cap.scaling) * shrink
    change[program.penalty] = -head(penalty.scaling) * of_penalty.eta_squared * head(penalty.aim)
    systems.solve(program, system, step, change)

    _complete_pairs(program, cap.primal_step, penalty.primal_step)
    pushed = head(penalty.aim) + head(penalty.scaling) * change[program.penalty]
    cones.finish_step(cap, of_cap, shrink, change[program.risk])
    cones.finish_step(
        penalty, of_penalty, -of_penalty.eta_squared * pushed, change[program.penalty]
    )
    change[program.risk] = change[program.penalty] = 0.0
    for i in range(blocks):
        for segment in range(program.segments):
            box = segment * blocks + i
            paid = (program.turnover_slopes[box] - turnover[i]) * change[program.turnover]
            paid += (program.gross_slopes[box] - gross[i]) * change[program.gross]
            moves[box] += point.shares[box] * step[i] - point.compliance[box] * paid
    for k in range(boxes - point.own):
        moves[point.own + k] += point.compliance[point.own + k] * point.change[k]
    in_cones = max(cones.closeness(cap, of_cap), cones.closeness(penalty, of_penalty))
    return max(_set_dual_steps(point), in_cones)


@kernel
def _set_dual_steps(point: Interior) -> float:
    """Returns one over the longest step that keeps every slack and dual positive."""
    closeness, boxes = splat(0.0), point.boxes
    for low in range(boxes):
        high = boxes + low
        rise = point.moves[low] * point.inverse_slacks[low]
        fall = point.moves[low] * point.inverse_slacks[high]
        below, above = point.duals[low], point.duals[high]
        point.dual_steps[low] = of_below = point.wanted_duals[low] - below - below * rise
        point.dual_steps[high] = of_above = point.wanted_duals[high] - above + above * fall
        # A box with no width gives NaN here, which `maximum` passes over.
        own = maximum(-of_below / below, maximum(-of_above / above, maximum(-rise, fall)))
        closeness = maximum(own, closeness)
    return lane_max(closeness)


@kernel
def _gap(point: Interior, cap: Cone, penalty: Cone) -> tuple[float, float]:
    """The duality gap, and the number of ends that it is shared among."""
    total, count = splat(0.0), splat(0.0)
    for end in range(2 * point.boxes):
        total += point.slacks[end] * point.duals[end]
        count += where(point.duals[end] > 0, 1.0, 0.0)
    return lane_sum(total) + cones.gap(cap) + cones.gap(penalty), lane_sum(count)


@kernel
def _update_breaches(program: Program, point: Interior, step: Vector, length: float) -> None:
    """The linear limits' follow the step as taken, so that the next one corrects its error."""
    breaches, rises = as_numbers(point.breaches), as_numbers(point.change)
    multiply(program.border, program.linear, program.blocks, step, rises)
    for j in range(program.linear):
        if program.floor[j] > -math.inf or program.ceiling[j] < math.inf:
            breaches[j] += length * (rises[j] - as_numbers(point.moves + point.own)[j])
    breaches[program.turnover] *= 1 - length
    breaches[program.gross] *= 1 - length


@kernel
def step(program: Program, system: System, point: Interior) -> tuple[float, float]:
    """Returns the step's length, which is 0 if none could be taken, and the relative gap."""
    boxes, weight = point.boxes, program.assets
    cap, penalty = _cones(program.blocks, point)
    of_cap, of_penalty = cones.scale(cap), cones.scale(penalty)
    _set_gains(program, point, cap, penalty)
    _linearise(program, system, point, of_cap, of_penalty)
    length = 1 / max(_direction(program, system, point, of_cap, of_penalty), 1.0)

    gap, count = _gap(point, cap, penalty)
    target = (1 - length) ** tuning.CENTRING_POWER * gap / (count + 2 * weight)
    damping = length if length < tuning.SHORT_PREDICTOR else 1.0
    for end in range(2 * boxes):
        move = point.moves[end] if end < boxes else -point.moves[end - boxes]
        product = where(point.duals[end] > 0, target - damping * move * point.dual_steps[end], 0.0)
        point.wanted_duals[end] = product * point.inverse_slacks[end]
    cones.correct_aim(cap, of_cap, weight * target, damping)
    cones.correct_aim(penalty, of_penalty, weight * target, damping)
    closeness = _direction(program, system, point, of_cap, of_penalty)
    length = tuning.STEP_SHARE / max(closeness, tuning.STEP_SHARE)
    if not (
        length > tuning.SHORTEST_STEP and gap > 0 and abs(head(penalty.primal_step)) < math.inf
    ):
        return 0.0, math.inf

    combine(boxes, 1.0, point.slacks, length, point.moves, point.slacks)
    combine(boxes, 1.0, point.slacks + boxes, -length, point.moves, point.slacks + boxes)
    combine(2 * boxes, 1.0, point.duals, length, point.dual_steps, point.duals)
    for k in range(boxes - point.own):
        point.multipliers[k] += length * point.change[k]
    _update_breaches(program, point, cap.primal_step + 1, length)
    cones.move(cap, length)
    cones.move(penalty, length)
    return length, _gap(point, cap, penalty)[0] / (1 + _penalties(program, cap, penalty))


@kernel
def read_point(program: Program, point: Interior, d: Vector, multipliers: Numbers) -> bool:
    """Copy out d and all the multipliers. Returns whether α seems to be heading for 0."""
    cap, penalty = _cones(program.blocks, point)
    largest = splat(0.0)
    for i in range(program.blocks):
        d[i] = cap.primal[1 + i]
        largest = maximum(largest, where(program.xi[i] > 0, abs(d[i]), 0.0))
    for j in range(program.risk):
        multipliers[j] = as_numbers(point.multipliers)[j]
    multipliers[program.risk] = head(cap.dual) / head(cap.primal)
    room = 1 - math.sqrt(max(inner(program.blocks, penalty.dual, penalty.dual), 0.0))
    return lane_max(largest) < room * program.typical_weight
