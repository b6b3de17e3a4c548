"""One row in the form that the general method works on. `torch_backend/program.py` describes it.

Vectors are padded to whole blocks with assets whose bounds are both zero.
"""

import math
from typing import NamedTuple

from diffxi.constants import DUST, FAR, GROSS, RISK, TURNOVER
from diffxi.solvers.kernels.arguments import (
    DENSE,
    OWN_LIMITS,
    Shape,
    TermTables,
    in_blocks,
    segment_count,
    system_rows,
    term,
)
from diffxi.solvers.kernels.costs import (
    COST_VECTORS,
    Costs,
    impact_slope,
    linear_slope,
    load_costs,
    scale_costs,
)
from diffxi.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    Numbers,
    Vector,
    any_lane,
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
from diffxi.solvers.kernels.vectors import (
    add_rows,
    block_at,
    blocks_of,
    clip,
    dot,
    fill,
    multiply,
    read,
)

OWN_VECTORS = 22
VECTORS = OWN_VECTORS + COST_VECTORS  # before the root and the border


class Program(NamedTuple):
    assets: int
    blocks: int
    segments: int
    factors: int
    linear: int  # how many limits are: the budget, which comes first, and the exposures
    turnover: int  # the place of this limit among the multipliers, and of its row in the border
    gross: int
    risk: int
    penalty: int  # Ξ has a row after those of the limits
    limits: int  # how many there are
    border_rows: int
    unit: float
    centre: float
    typical_weight: float
    risk_aversion: float
    unspent: float  # the budget less the benchmark's weights
    sigma: Numbers  # if dense
    holdings: Numbers  # the row's own, or the benchmark if only dust sets them apart
    mu: Vector
    xi: Vector
    costs: Costs
    volatility: Vector
    specific: Vector
    held: Vector  # holdings − benchmark
    zero: Vector  # −benchmark
    knots: Vector  # segments + 1 vectors
    turnover_slopes: Vector  # a vector for each segment
    gross_slopes: Vector
    cost_slopes: Vector  # without impact's
    impact_slopes: Vector  # at each segment's lower end
    border: Vector  # the gradient of each limit, then Ξ's row. A factor model's root lies before.
    floor: Numbers  # of each limit. A linear one is on d, not on x.
    ceiling: Numbers
    squares: Numbers  # of each limit's gradient
    largest: Numbers  # entry of each limit's gradient
    by_factor: Numbers  # scratch


@kernel
def program_blocks(shape: Shape) -> int:
    """The memory that a program takes."""
    rows = system_rows(shape)
    return (VECTORS + rows) * in_blocks(shape, shape.assets) + 5 * in_blocks(shape, rows)


@kernel
def _forecasts_scale(n: int, mu_hat: Numbers, has_budget: int) -> tuple[float, float]:
    """`optimality.centre`, and the forecasts' part of `optimality.typical_force`."""
    best, centre, spread = splat(mu_hat[0]), splat(0.0), splat(0.0)
    for i in range(blocks_of(n)):
        best = maximum(best, where(lane_numbers() + WIDTH * i < n, block_at(mu_hat, i, n), best))
    top = lane_max(best)
    for i in range(blocks_of(n)):
        centre += where(lane_numbers() + WIDTH * i < n, block_at(mu_hat, i, n) - top, 0.0)
    level = top + lane_sum(centre) / n if has_budget else 0.0
    for i in range(blocks_of(n)):
        distance = abs(block_at(mu_hat, i, n) - level)
        spread += where(lane_numbers() + WIDTH * i < n, distance, 0.0)
    return level, lane_sum(spread) / n


@kernel
def _stand_in_unit(
    n: int, xi: Numbers, variances: Numbers, risk_aversion: float, rates: float
) -> float:
    least_xi, least, most = math.inf, math.inf, 0.0
    for i in range(n):
        least_xi = min(least_xi, xi[i]) if xi[i] > 0 else least_xi
        least = min(least, variances[i]) if variances[i] > 0 else least
        most = max(most, variances[i])
    if least_xi < math.inf:
        return math.sqrt(least_xi)
    return risk_aversion * max(least, 1e-6 * most) if risk_aversion * most > 0 else rates or 1.0


@kernel
def _total(values: Numbers, count: int) -> float:
    total = splat(0.0)
    for i in range(blocks_of(count)):
        total += block_at(values, i, count)
    return lane_sum(total)


@kernel
def _unspent(
    shape: Shape, budget: float, benchmark: Numbers, lower: Numbers, upper: Numbers
) -> float:
    """The budget less the benchmark, forgiving rounding as `Problem.forgiving` does."""
    n = shape.assets
    invested = _total(benchmark, n)
    budget = invested if abs(budget - invested) <= shape.allowance else budget
    reachable = min(max(budget, _total(lower, n)), _total(upper, n))
    return (reachable if abs(reachable - budget) <= shape.allowance else budget) - invested


@kernel
def _without_dust(n: int, holdings: Numbers, benchmark: Numbers) -> Numbers:
    distance = splat(0.0)
    for i in range(blocks_of(n)):
        distance += abs(block_at(holdings, i, n) - block_at(benchmark, i, n))
    return benchmark if lane_sum(distance) < DUST else holdings


@kernel
def _factors_in_use(shape: Shape, root_rows: Numbers) -> int:
    """Rows of a batch may have fewer factors than others, and end in rows of zeros."""
    n, factors = shape.assets, shape.factors
    while factors > 0:
        for i in range(blocks_of(n)):
            if any_lane(~(block_at(root_rows + (factors - 1) * n, i, n) == 0)):
                return factors
        factors -= 1
    return factors


@kernel
def load_program(shape: Shape, at: TermTables, row: int, memory: Vector, is_first: bool) -> Program:
    """Matrices that all rows share are copied only for a worker's first row."""
    n, blocks, factors = shape.assets, blocks_of(shape.assets), max(shape.factors, 0)
    mu_hat, xi = term(at.mu_hat, row, n), term(at.xi, row, n)
    lower, upper = term(at.min_weight, row, n), term(at.max_weight, row, n)
    variances, benchmark = term(at.variances, row, n), term(at.benchmark, row, n)
    budget, cap = term(at.budget, row, 1)[0], term(at.max_variance, row, 1)[0]
    risk_aversion = term(at.risk_aversion, row, 1)[0]
    costs, spreads, other_rates = load_costs(shape, at, row, memory + OWN_VECTORS * blocks)
    centre, unit = _forecasts_scale(n, mu_hat, shape.has_budget)
    unit += spreads / n
    if unit == 0:
        unit = _stand_in_unit(n, xi, variances, risk_aversion, other_rates / n)
    by_budget, total_variance = max(abs(budget), 1.0) / n, _total(variances, n)
    by_risk = math.sqrt(cap / total_variance) if total_variance > 0 else 0.0
    unspent = _unspent(shape, budget, benchmark, lower, upper) if shape.has_budget else 0.0
    sigma = term(at.sigma, row, n * (n if shape.factors == DENSE else factors))
    rows, limits = system_rows(shape), shape.exposures + OWN_LIMITS
    small, size = as_numbers(memory + (VECTORS + rows) * blocks), WIDTH * blocks_of(rows)
    program = Program(
        assets=n,
        blocks=blocks,
        segments=segment_count(shape),
        factors=_factors_in_use(shape, sigma),
        linear=1 + shape.exposures,
        turnover=limits + TURNOVER,
        gross=limits + GROSS,
        risk=limits + RISK,
        penalty=limits,
        limits=limits,
        border_rows=limits + 1,
        unit=unit,
        centre=centre,
        typical_weight=min(max(by_risk, by_budget / 100), by_budget),
        risk_aversion=risk_aversion / unit,
        unspent=unspent,
        sigma=sigma,
        holdings=_without_dust(n, term(at.holdings, row, n), benchmark),
        mu=memory,
        xi=memory + blocks,
        costs=costs,
        volatility=memory + 2 * blocks,
        specific=memory + 3 * blocks,
        held=memory + 4 * blocks,
        zero=memory + 5 * blocks,
        knots=memory + 6 * blocks,
        turnover_slopes=memory + 10 * blocks,
        gross_slopes=memory + 13 * blocks,
        cost_slopes=memory + 16 * blocks,
        impact_slopes=memory + 19 * blocks,
        border=memory + (VECTORS + factors) * blocks,
        floor=small,
        ceiling=small + size,
        squares=small + 2 * size,
        largest=small + 3 * size,
        by_factor=small + 4 * size,
    )
    inverse = 1.0 / unit
    for i in range(blocks):
        is_real = lane_numbers() + WIDTH * i < n
        program.mu[i] = where(is_real, (block_at(mu_hat, i, n) - centre) * inverse, 0.0)
        program.xi[i] = block_at(xi, i, n) * inverse * inverse
        program.volatility[i] = sqrt(block_at(variances, i, n))
        program.zero[i] = 0.0 - block_at(benchmark, i, n)
        program.held[i] = block_at(program.holdings, i, n) + program.zero[i]
        program.border[i] = where(is_real, 1.0, 0.0)
    scale_costs(costs, blocks, inverse)
    _cut_into_segments(shape, program, lower, upper)
    if shape.factors != DENSE:
        read(term(at.specific, row, n), n, program.specific)
        for j in range(program.factors if is_first or at.sigma.entries > 1 else 0):
            read(program.sigma + j * n, n, root(program) + j * blocks)
    _load_limits(shape, at, row, program, is_first)
    return program


@kernel
def _cut_into_segments(shape: Shape, program: Program, lower: Numbers, upper: Numbers) -> None:
    n, blocks, knots = program.assets, program.blocks, program.knots
    for i in range(blocks):
        held, zero = program.held[i], program.zero[i]
        low = maximum(block_at(lower, i, n), -FAR) + zero
        high = minimum(block_at(upper, i, n), FAR) + zero
        first = clip(held if shape.has_knot_at_holdings else zero, low, high)
        second = clip(zero if shape.has_knot_at_zero else held, low, high)
        knots[i], knots[blocks + i] = low, minimum(first, second)
        knots[2 * blocks + i] = maximum(first, second)
        knots[program.segments * blocks + i] = high
        for at in range(i, program.segments * blocks, blocks):
            side = where(knots[at] >= held, 1.0, -1.0) * shape.has_knot_at_holdings
            position = where(knots[at] >= zero, 1.0, -1.0) * shape.has_knot_at_zero
            program.turnover_slopes[at], program.gross_slopes[at] = side, position
            program.cost_slopes[at] = linear_slope(program.costs, i, side, position)
            program.impact_slopes[at] = impact_slope(program.costs, i, knots[at] - held)


@kernel
def _load_limits(shape: Shape, at: TermTables, row: int, program: Program, is_first: bool) -> None:
    n, blocks, m, linear = program.assets, program.blocks, shape.exposures, program.linear
    floor, ceiling = program.floor, program.ceiling
    if is_first or at.exposure_matrix.entries > 1:
        matrix = term(at.exposure_matrix, row, m * n)
        for j in range(program.limits):
            program.squares[j], program.largest[j] = float(n), 1.0
        for j in range(1, linear):
            own, largest = program.border + j * blocks, splat(0.0)
            read(matrix + (j - 1) * n, n, own)
            for i in range(blocks):
                largest = maximum(largest, abs(own[i]))
            program.squares[j], program.largest[j] = dot(blocks, own, own), lane_max(largest)
    lower = term(at.exposure_lower, row, m)
    upper = term(at.exposure_upper, row, m)
    multiply(program.border, linear, blocks, program.zero, floor)
    for j in range(1, linear):
        floor[j], ceiling[j] = floor[j] + lower[j - 1], floor[j] + upper[j - 1]
    floor[0] = program.unspent if shape.has_budget else -math.inf
    ceiling[0] = program.unspent if shape.has_budget else math.inf
    floor[program.turnover] = floor[program.gross] = floor[program.risk] = -math.inf
    ceiling[program.turnover] = term(at.max_turnover, row, 1)[0]
    ceiling[program.gross] = term(at.max_gross, row, 1)[0]
    ceiling[program.risk] = term(at.max_variance, row, 1)[0] / 2


@kernel
def without_factors(program: Program) -> Program:
    """The same row under its specific risk alone. It shares the program's memory."""
    return Program(program.assets, program.blocks, program.segments, 0, *program[4:])


@kernel
def root(program: Program) -> Vector:
    return program.border + -max(program.factors, 0) * program.blocks


@kernel
def upper_bounds(program: Program) -> Vector:
    return program.knots + program.segments * program.blocks


@kernel
def border_row(program: Program, limit: int) -> Vector:
    return program.border + limit * program.blocks


@kernel
def paid_on(program: Program, box: int, turnover: float, gross: float) -> Lanes:
    """What a unit of weight pays on a block of one segment at these multipliers, impact aside."""
    of_limits = turnover * program.turnover_slopes[box] + gross * program.gross_slopes[box]
    return program.cost_slopes[box] + of_limits


@kernel
def impact_size(program: Program, d: Vector) -> float:
    """Its slopes times the trades."""
    if not program.costs.power:
        return 0.0
    total = splat(0.0)
    for i in range(program.blocks):
        trade = d[i] - program.held[i]
        total += impact_slope(program.costs, i, trade) * trade
    return lane_sum(total)


@kernel
def force_scale(program: Program, multipliers: Numbers, penalties: float) -> float:
    """Of the forces on the free assets. Most of a large penalty may lie in the others."""
    largest = 0.0
    for j in range(program.risk):
        largest = max(largest, abs(multipliers[j]) * program.largest[j])
    return 1 + min(penalties, largest)


@kernel
def times_sigma(program: Program, x: Vector, into: Vector) -> None:
    n, blocks = program.assets, program.blocks
    if program.factors == DENSE:
        fill(blocks, into, 0.0)
        add_rows(program.sigma, n, n, 1.0, as_numbers(x), into)
        return
    for i in range(blocks):
        into[i] = program.specific[i] * x[i]
    multiply(root(program), program.factors, blocks, x, program.by_factor)
    add_loadings(program, program.by_factor, into)


@kernel
def add_loadings(program: Program, amounts: Numbers, into: Vector) -> None:
    """into += rootᵀ·amounts."""
    length = WIDTH * program.blocks
    add_rows(as_numbers(root(program)), program.factors, length, 1.0, amounts, into)


@kernel
def subtract_charges(program: Program, limits: int, multipliers: Numbers, into: Vector) -> None:
    """into −= borderᵀ·multipliers, over the first `limits` rows."""
    add_rows(as_numbers(program.border), limits, WIDTH * program.blocks, -1.0, multipliers, into)
