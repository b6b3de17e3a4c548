"""Which assets may move, and how a step is brought back within the bounds."""

import math

from diffxi.solvers.kernels.lanes import (
    Lanes,
    Mask,
    Vector,
    any_lane,
    every_lane,
    kernel,
    maximum,
    minimum,
    splat,
    where,
)
from diffxi.solvers.kernels.simplex.block import Block, pick
from diffxi.solvers.kernels.simplex.newton import flattest_free_asset

# Releasing every asset that wants to move would make the system far larger than the support.
RELEASE_SHARE = 0.3
# Marks, in `free`, an asset that the last step pushed onto its bound.
JUST_STOPPED = -1.0


@kernel
def mark_interior(block: Block) -> None:
    for i in range(block.n):
        x = block.x[i]
        block.free[i] = where((x > block.lower[i]) & (x < block.upper[i]), 1.0, 0.0)


@kernel
def snap_to_vertex(block: Block) -> None:
    """Put x on its bounds if only rounding holds it off them, or those assets would seem free."""
    near = every_lane()
    for i in range(block.n):
        near &= minimum(block.x[i] - block.lower[i], block.upper[i] - block.x[i]) < 1e-14
        if not any_lane(near):
            return
    for i in range(block.n):
        x, lower, upper = block.x[i], block.lower[i], block.upper[i]
        block.x[i] = where(near, where(x - lower < upper - x, lower, upper), x)


@kernel
def _gain(block: Block, i: int, multiplier: Lanes) -> Lanes:
    """How fast the objective would improve if asset i left its bound."""
    x, excess = block.x[i], block.g[i] - multiplier
    return maximum(where(x < block.upper[i], -excess, 0.0), where(x > block.lower[i], excess, 0.0))


@kernel
def _budget_multiplier(block: Block, b: Lanes, alpha: Lanes) -> Lanes:
    """−ν: the gradient of a free asset or, at a vertex, midway between the best trade's two."""
    pivot, curvature = flattest_free_asset(block, b, alpha)
    multiplier, vertex = pick(block.g, pivot), curvature == math.inf
    if not any_lane(vertex):
        return multiplier
    dearest, cheapest = splat(-math.inf), splat(math.inf)
    for i in range(block.n):
        dearest = where(block.x[i] > block.lower[i], maximum(dearest, block.g[i]), dearest)
        cheapest = where(block.x[i] < block.upper[i], minimum(cheapest, block.g[i]), cheapest)
    return where(vertex, (dearest + cheapest) / 2, multiplier)


@kernel
def release(block: Block, b: Lanes, alpha: Lanes) -> None:
    """Free the assets at a bound that gain at least a share of the largest gain by leaving it."""
    free, gain = block.free, block.spare
    multiplier, largest = _budget_multiplier(block, b, alpha), splat(0.0)
    for i in range(block.n):
        gain[i] = where(free[i] == 0, _gain(block, i, multiplier), 0.0)
        largest = maximum(largest, gain[i])
    for i in range(block.n):
        free[i] = where((free[i] > 0) | (gain[i] > RELEASE_SHARE * largest), 1.0, 0.0)


@kernel
def _room(block: Block, i: int, excess: Lanes) -> Lanes:
    return where(excess > 0, block.x[i] - block.lower[i], block.upper[i] - block.x[i])


@kernel
def take_clipped_step(block: Block, step: Vector, moving: Mask) -> None:
    """x −= step, stopping assets at their bounds; the others make up the budget pro rata."""
    n, x, free = block.n, block.x, block.free
    excess, stopped = splat(-1.0), ~every_lane()
    for i in range(n):
        wanted = where(moving, x[i] - step[i], x[i])
        x[i] = minimum(maximum(wanted, block.lower[i]), block.upper[i])
        inside = x[i] == wanted
        free[i] = where(inside, free[i], JUST_STOPPED)
        excess += x[i]
        stopped |= ~inside
    if not any_lane(stopped):
        return
    free_room, all_room = splat(0.0), splat(0.0)
    for i in range(n):
        free_room += maximum(free[i], 0.0) * _room(block, i, excess)
        all_room += abs(free[i]) * _room(block, i, excess)
    # The assets just stopped are called on only where the free ones cannot absorb the excess.
    enough = free_room > abs(excess)
    fraction = excess / where(enough, free_room, all_room)
    for i in range(n):
        room = _room(block, i, excess)
        helps = stopped & (room > 0) & ((free[i] > 0) | (~enough & (free[i] < 0)))
        shifted = minimum(maximum(x[i] - fraction * room, block.lower[i]), block.upper[i])
        x[i], free[i] = where(helps, shifted, x[i]), where(helps, 1.0, free[i])
