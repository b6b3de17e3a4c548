"""`problem/costs.py`, compiled: one row's costs, for a block of assets at a time."""

from typing import NamedTuple

from diffxi.constants import LEAST_ROOT
from diffxi.solvers.kernels.arguments import Shape, TermTables, term
from diffxi.solvers.kernels.lanes import (
    Lanes,
    Vector,
    kernel,
    lane_sum,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from diffxi.solvers.kernels.vectors import block_at, blocks_of

COST_VECTORS = 3


class Costs(NamedTuple):
    power: float  # of impact, or 0 if there is none
    spread: Vector
    borrow: Vector
    impact: Vector  # times its power


@kernel
def load_costs(
    shape: Shape, at: TermTables, row: int, memory: Vector
) -> tuple[Costs, float, float]:
    """Also returns the sums over the assets of the spread, and of the other rates."""
    n, blocks = shape.assets, blocks_of(shape.assets)
    costs = Costs(shape.impact_power, memory, memory + blocks, memory + 2 * blocks)
    spread, borrow, impact = term(at.cost, row, n), term(at.borrow, row, n), term(at.impact, row, n)
    of_spread = of_others = splat(0.0)
    for i in range(blocks):
        costs.spread[i] = block_at(spread, i, n)
        costs.borrow[i] = block_at(borrow, i, n) if shape.has_knot_at_zero else splat(0.0)
        of_spread, of_others = of_spread + costs.spread[i], of_others + costs.borrow[i]
    for i in range(blocks if costs.power else 0):
        costs.impact[i] = block_at(impact, i, n)
        of_others += costs.impact[i]
    return costs, lane_sum(of_spread), lane_sum(of_others)


@kernel
def scale_costs(costs: Costs, blocks: int, scale: float) -> None:
    for i in range(blocks):
        costs.spread[i] *= scale
        costs.borrow[i] *= scale
    for i in range(blocks if costs.power else 0):
        costs.impact[i] *= costs.power * scale


@kernel
def linear_slope(costs: Costs, i: int, side: Lanes, position: Lanes) -> Lanes:
    return costs.spread[i] * side + costs.borrow[i] * minimum(position, 0.0)


@kernel
def impact_slope(costs: Costs, i: int, trade: Lanes) -> Lanes:
    if costs.power == 0:
        return splat(0.0)
    if costs.power == 2:
        return costs.impact[i] * trade
    return where(trade < 0, -costs.impact[i], costs.impact[i]) * sqrt(abs(trade))


@kernel
def curvature(costs: Costs, i: int, slope: Lanes, force: Lanes) -> Lanes:
    if costs.power == 0:
        return splat(0.0)
    rate = costs.impact[i]
    if costs.power == 2:
        return rate
    return rate * rate / maximum(abs(slope) + abs(slope + force), LEAST_ROOT * rate + 1e-300)


@kernel
def response(costs: Costs, i: int, held: Lanes, force: Lanes, own: Lanes) -> tuple[Lanes, Lanes]:
    """The d at which own·d and impact's slope add up to the force, and impact's curvature there."""
    if costs.power == 0:
        return force / own, splat(0.0)
    rate, left = costs.impact[i], force - own * held
    if costs.power == 2:
        return held + left / (own + rate), rate
    # The trade's square root solves a quadratic. This form of it keeps its digits as own → 0.
    root = 2 * left / (rate + sqrt(rate * rate + 4 * own * abs(left)) + 1e-150)
    return held + root * abs(root), rate / maximum(2 * abs(root), LEAST_ROOT)
