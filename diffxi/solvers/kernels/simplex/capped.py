"""Rows whose cap binds: Newton's method on the optimality conditions, with an active set.

It is fast, and not certain to converge. Rows that it leaves go to the general method.
"""

from diffxi.solvers.kernels.lanes import (
    Lanes,
    Mask,
    Numbers,
    Vector,
    any_lane,
    kernel,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from diffxi.solvers.kernels.simplex import active_set, newton
from diffxi.solvers.kernels.simplex.block import Block
from diffxi.solvers.kernels.simplex.optimality import (
    cap_tolerance,
    is_stationary,
    objective,
    penalty,
    set_gradient,
    variance,
)
from diffxi.solvers.kernels.vectors import copy

# Steps by conjugate gradients are inexact, and far cheaper than the general method's.
MAX_STEPS, MAX_FACTORED_STEPS = 30, 16
# Eight factorisations of more assets outgrow the cache, and the general method is then faster.
WIDEST = 128
GROWTH = 4.0  # the most that one step may multiply or divide b by
STEP_TOLERANCE = 1e-2  # an inexact step is enough, as the next one corrects it
RANK_ONE = 1 - 1e-9  # short of 1, or rounding could make H indefinite where one asset sets α


@kernel
def move_to_cap(block: Block, outside: Vector, cap: Lanes) -> Lanes:
    """Move x, which is within the cap, toward `outside` until xᵀΣx = v. Returns how far."""
    n, x, direction = block.n, block.x, block.spare
    for i in range(n):
        direction[i] = outside[i] - x[i]
    room, slope = maximum(cap - variance(block, x), 0.0), splat(0.0)
    for i in range(n):
        slope += direction[i] * block.y[i]
    length = room / (slope + sqrt(slope * slope + variance(block, direction) * room))
    length = where(length > 0, minimum(length, 1.0), 0.0)
    for i in range(n):
        x[i] = minimum(maximum(x[i] + length * direction[i], block.lower[i]), block.upper[i])
    return length


@kernel
def start_on_cap(block: Block, min_variance: Numbers, cap: Lanes, least: Lanes) -> Lanes:
    """From the cap-free solution in x, set a first x on the cap and return a first b.

    b is the slope of a frontier that is a parabola in √(v − v_min), flat at the cap-free end.
    """
    gain = objective(block)
    copy(block.n, block.x, block.kept)
    for i in range(block.n):
        block.x[i] = splat(min_variance[i])
    gain -= objective(block)
    length = move_to_cap(block, block.kept, cap)
    return maximum(2 * gain * (1.0 - length) * length, 1e-20) / (cap - least)


@kernel
def solve_on_cap(
    block: Block, b: Lanes, cap: Lanes, least: Lanes, going: Mask
) -> tuple[Lanes, Lanes, Mask, Lanes]:
    """Improve x and b in the lanes `going`. Returns b, ν, which are optimal, and the steps."""
    step, target, multiplier, steps = block.kept, sqrt(cap - least), splat(0.0), splat(0.0)
    active_set.mark_interior(block)
    for count in range(MAX_STEPS + 1):
        risk, alpha = variance(block, block.x), penalty(block)
        set_gradient(block, b, alpha)
        solved = abs(risk - cap) <= cap_tolerance(block, cap, least)
        if any_lane(solved):
            is_optimal, multiplier = is_stationary(block, b)
            solved &= is_optimal
        going &= ~solved
        if count == MAX_STEPS or not any_lane(going):
            break
        active_set.release(block, b, alpha)
        system = newton.prepare(block, b, alpha, RANK_ONE, STEP_TOLERANCE, going, WIDEST)
        going &= ~system.is_too_wide & (system.iterated | (steps < MAX_FACTORED_STEPS))
        # The cap is linearised as √(xᵀΣx − v_min), which is nearly linear in x.
        excess = sqrt(maximum(risk - least, 0.0))
        change = (excess * (excess - target) - system.mixed) / system.square
        change = minimum(maximum(change, b * (1 / GROWTH - 1)), b * (GROWTH - 1))
        newton.finish(block, system, change, step)
        active_set.take_clipped_step(block, step, going)
        b, steps = where(going, b + change, b), where(going, steps + 1, steps)
    return b, multiplier, solved, steps
