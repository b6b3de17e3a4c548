"""One row in the form that the general method works on. `torch_backend/program.py` describes it.

Vectors are padded to whole blocks with assets whose bounds are both zero.
"""

import math
from typing import NamedTuple

from diffxi.problem.statement import FAR
from diffxi.solvers.numba_backend.compilation import kernel
from diffxi.solvers.numba_backend.lanes import (
    WIDTH,
    Numbers,
    Vector,
    as_numbers,
    integers_at,
    lane_max,
    lane_numbers,
    lane_sum,
    maximum,
    minimum,
    numbers_at,
    splat,
    sqrt,
    where,
)
from diffxi.solvers.numba_backend.vectors import (
    add_rows,
    block_at,
    blocks_of,
    clip,
    dot,
    fill,
    multiply,
    read,
)

DENSE = -1  # in place of a number of factors


class Shape(NamedTuple):
    """What all the rows of a batch have in common. Python fills it in."""

    rows: int
    assets: int
    factors: int
    exposures: int
    has_budget: int
    charges_trades: int
    limits_gross: int


class Addresses(NamedTuple):
    """For each term, the address of its values, or of the place that each row has in them."""

    sigma: int  # the matrix, or a factor model's root
    specific: int
    variances: int
    mu_hat: int
    xi: int
    max_variance: int
    min_weight: int
    max_weight: int
    budget: int
    benchmark: int
    holdings: int
    cost: int
    exposure_matrix: int
    exposure_lower: int
    exposure_upper: int
    max_turnover: int
    max_gross: int
    risk_price: int


class Program(NamedTuple):
    assets: int
    blocks: int
    segments: int
    factors: int
    linear: int  # the budget and the exposures. Turnover, gross, risk and Ξ follow, in that order.
    unit: float
    centre: float
    typical_weight: float
    risk_price: float
    unspent: float  # the budget less the benchmark's weights
    sigma: Numbers  # if dense
    mu: Vector
    xi: Vector
    cost: Vector
    volatility: Vector
    specific: Vector
    held: Vector  # holdings − benchmark
    zero: Vector  # −benchmark
    knots: Vector  # segments + 1 vectors
    turnover_slopes: Vector  # a vector for each segment
    gross_slopes: Vector
    border: Vector  # the gradient of each limit, then Ξ's row. A factor model's root lies before.
    floor: Numbers  # of each limit. A linear one is on d, not on x.
    ceiling: Numbers
    squares: Numbers  # of each limit's gradient
    largest: Numbers  # entry of each limit's gradient
    by_factor: Numbers  # scratch


@kernel
def term(values: int, places: int, row: int, length: int) -> Numbers:
    """A row's own part of a term. A term with no places is shared by all rows."""
    return numbers_at(values) + (integers_at(places)[row] * length if places else 0)


@kernel
def program_blocks(shape: Shape) -> int:
    """The memory that a program takes."""
    rows = max(shape.factors, 0) + shape.exposures + 5
    return (17 + rows) * blocks_of(shape.assets) + 5 * blocks_of(rows)


@kernel
def _objective_scale(
    n: int, mu_hat: Numbers, cost: Numbers, has_budget: int
) -> tuple[float, float]:
    """`optimality.centre`, and `optimality.typical_force` without its stand-ins."""
    best, centre, spread = splat(mu_hat[0]), splat(0.0), splat(0.0)
    for i in range(blocks_of(n)):
        best = maximum(best, where(lane_numbers() + WIDTH * i < n, block_at(mu_hat, i, n), best))
    top = lane_max(best)
    for i in range(blocks_of(n)):
        centre += where(lane_numbers() + WIDTH * i < n, block_at(mu_hat, i, n) - top, 0.0)
    level = top + lane_sum(centre) / n if has_budget else 0.0
    for i in range(blocks_of(n)):
        distance = abs(block_at(mu_hat, i, n) - level) + block_at(cost, i, n)
        spread += where(lane_numbers() + WIDTH * i < n, distance, 0.0)
    return level, lane_sum(spread) / n


@kernel
def _stand_in_unit(n: int, xi: Numbers, variances: Numbers, risk_price: float) -> float:
    least_xi, calmest, wildest = math.inf, math.inf, 0.0
    for i in range(n):
        least_xi = min(least_xi, xi[i]) if xi[i] > 0 else least_xi
        calmest = min(calmest, variances[i]) if variances[i] > 0 else calmest
        wildest = max(wildest, variances[i])
    if least_xi < math.inf:
        return math.sqrt(least_xi)
    return risk_price * max(calmest, 1e-6 * wildest) if risk_price * wildest > 0 else 1.0


@kernel
def load_program(
    shape: Shape, at: Addresses, places: Addresses, row: int, memory: Vector, is_first: bool
) -> Program:
    """Matrices that all rows share are copied only for a thread's first row."""
    n, blocks, factors = shape.assets, blocks_of(shape.assets), max(shape.factors, 0)
    mu_hat, xi = term(at.mu_hat, places.mu_hat, row, n), term(at.xi, places.xi, row, n)
    cost, variances = (
        term(at.cost, places.cost, row, n),
        term(at.variances, places.variances, row, n),
    )
    risk_price = term(at.risk_price, places.risk_price, row, 1)[0]
    centre, unit = _objective_scale(n, mu_hat, cost, shape.has_budget)
    if unit == 0:
        unit = _stand_in_unit(n, xi, variances, risk_price)
    benchmark = term(at.benchmark, places.benchmark, row, n)
    budget, cap = (
        term(at.budget, places.budget, row, 1)[0],
        term(at.max_variance, places.max_variance, row, 1)[0],
    )
    invested, total_variance = splat(0.0), splat(0.0)
    for i in range(blocks):
        invested += block_at(benchmark, i, n)
        total_variance += block_at(variances, i, n)
    by_budget = max(abs(budget), 1.0) / n
    by_risk = math.sqrt(cap / lane_sum(total_variance)) if lane_sum(total_variance) > 0 else 0.0
    rows = factors + shape.exposures + 5
    small, size = as_numbers(memory + (17 + rows) * blocks), WIDTH * blocks_of(rows)
    program = Program(
        n,
        blocks,
        1 + shape.charges_trades + shape.limits_gross,
        shape.factors,
        shape.exposures + 1,
        unit,
        centre,
        min(max(by_risk, by_budget / 100), by_budget),
        risk_price / unit,
        budget - lane_sum(invested) if shape.has_budget else 0.0,
        term(at.sigma, places.sigma, row, n * (n if shape.factors == DENSE else factors)),
        memory,
        memory + blocks,
        memory + 2 * blocks,
        memory + 3 * blocks,
        memory + 4 * blocks,
        memory + 5 * blocks,
        memory + 6 * blocks,
        memory + 7 * blocks,
        memory + 11 * blocks,
        memory + 14 * blocks,
        memory + (17 + factors) * blocks,
        small,
        small + size,
        small + 2 * size,
        small + 3 * size,
        small + 4 * size,
    )
    holdings, inverse = term(at.holdings, places.holdings, row, n), 1.0 / unit
    for i in range(blocks):
        is_real = lane_numbers() + WIDTH * i < n
        program.mu[i] = where(is_real, (block_at(mu_hat, i, n) - centre) * inverse, 0.0)
        program.xi[i] = block_at(xi, i, n) * inverse * inverse
        program.cost[i] = block_at(cost, i, n) * inverse
        program.volatility[i] = sqrt(block_at(variances, i, n))
        program.zero[i] = 0.0 - block_at(benchmark, i, n)
        program.held[i] = block_at(holdings, i, n) + program.zero[i]
        program.border[i] = where(is_real, 1.0, 0.0)
    lower, upper = (
        term(at.min_weight, places.min_weight, row, n),
        term(at.max_weight, places.max_weight, row, n),
    )
    _cut_into_segments(shape, program, lower, upper)
    if shape.factors != DENSE:
        read(term(at.specific, places.specific, row, n), n, program.specific)
        for j in range(factors if is_first or places.sigma else 0):
            read(program.sigma + j * n, n, root(program) + j * blocks)
    _load_limits(shape, at, places, row, program, is_first)
    return program


@kernel
def _cut_into_segments(shape: Shape, program: Program, lower: Numbers, upper: Numbers) -> None:
    n, blocks, knots = program.assets, program.blocks, program.knots
    for i in range(blocks):
        held, zero = program.held[i], program.zero[i]
        low = maximum(block_at(lower, i, n), -FAR) + zero
        high = minimum(block_at(upper, i, n), FAR) + zero
        first = clip(held if shape.charges_trades else zero, low, high)
        second = clip(zero if shape.limits_gross else held, low, high)
        knots[i], knots[blocks + i] = low, minimum(first, second)
        knots[2 * blocks + i] = maximum(first, second)
        knots[program.segments * blocks + i] = high
        for at in range(i, program.segments * blocks, blocks):
            program.turnover_slopes[at] = where(knots[at] >= held, 1.0, -1.0) * shape.charges_trades
            program.gross_slopes[at] = where(knots[at] >= zero, 1.0, -1.0) * shape.limits_gross


@kernel
def _load_limits(
    shape: Shape, at: Addresses, places: Addresses, row: int, program: Program, is_first: bool
) -> None:
    n, blocks, m, linear = program.assets, program.blocks, shape.exposures, program.linear
    floor, ceiling = program.floor, program.ceiling
    if is_first or places.exposure_matrix:
        matrix = term(at.exposure_matrix, places.exposure_matrix, row, m * n)
        for j in range(linear + 3):
            program.squares[j], program.largest[j] = float(n), 1.0
        for j in range(1, linear):
            own, largest = program.border + j * blocks, splat(0.0)
            read(matrix + (j - 1) * n, n, own)
            for i in range(blocks):
                largest = maximum(largest, abs(own[i]))
            program.squares[j], program.largest[j] = dot(blocks, own, own), lane_max(largest)
    lower = term(at.exposure_lower, places.exposure_lower, row, m)
    upper = term(at.exposure_upper, places.exposure_upper, row, m)
    multiply(program.border, linear, blocks, program.zero, floor)
    for j in range(1, linear):
        floor[j], ceiling[j] = floor[j] + lower[j - 1], floor[j] + upper[j - 1]
    floor[0] = program.unspent if shape.has_budget else -math.inf
    ceiling[0] = program.unspent if shape.has_budget else math.inf
    floor[linear] = floor[linear + 1] = floor[linear + 2] = -math.inf
    ceiling[linear] = term(at.max_turnover, places.max_turnover, row, 1)[0]
    ceiling[linear + 1] = term(at.max_gross, places.max_gross, row, 1)[0]
    ceiling[linear + 2] = term(at.max_variance, places.max_variance, row, 1)[0] / 2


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
def force_scale(program: Program, prices: Numbers, penalties: float) -> float:
    """Of the forces on the free assets. Most of a large penalty may lie in the others."""
    largest = 0.0
    for j in range(program.linear + 2):
        largest = max(largest, abs(prices[j]) * program.largest[j])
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
def subtract_charges(program: Program, limits: int, prices: Numbers, into: Vector) -> None:
    """into −= borderᵀ·prices, over the first `limits` rows."""
    add_rows(as_numbers(program.border), limits, WIDTH * program.blocks, -1.0, prices, into)
