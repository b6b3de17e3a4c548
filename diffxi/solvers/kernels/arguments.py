"""What the general method is launched on. Python fills each field in by its name."""

from typing import NamedTuple

from diffxi.solvers.kernels.lanes import Numbers, kernel, numbers_at

DENSE = -1  # in place of a number of factors
OWN_LIMITS = 4  # beside the exposures: the budget, turnover, gross exposure and risk


class Shape(NamedTuple):
    """What all the rows of a batch have in common."""

    rows: int
    assets: int
    factors: int
    exposures: int
    has_budget: int
    has_knot_at_holdings: int
    has_knot_at_zero: int
    impact_power: float  # 0 without impact
    allowance: float  # the rounding that the inputs' type is forgiven
    width: int  # of Lanes, so that Python can size a worker's memory for either target


class TermTable(NamedTuple):
    """A term's values, which may be shared. Row r has the entry (r // repeats) % entries."""

    address: int
    entries: int
    repeats: int


class TermTables(NamedTuple):
    sigma: TermTable  # the matrix, or a factor model's root
    specific: TermTable
    variances: TermTable
    mu_hat: TermTable
    xi: TermTable
    max_variance: TermTable
    min_weight: TermTable
    max_weight: TermTable
    budget: TermTable
    benchmark: TermTable
    holdings: TermTable
    cost: TermTable
    impact: TermTable
    borrow: TermTable
    exposure_matrix: TermTable
    exposure_lower: TermTable
    exposure_upper: TermTable
    max_turnover: TermTable
    max_gross: TermTable
    risk_aversion: TermTable


class AnswerAddresses(NamedTuple):
    weights: int
    multipliers: int
    status: int
    route: int
    iterations: int


class AdjointAddresses(NamedTuple):
    """Zero for a gradient that is not wanted."""

    u: int
    w: int
    in_xi: int
    in_benchmark: int
    in_holdings: int


class WalkAddresses(NamedTuple):
    """Runs of `dates` consecutive rows, each of which holds what the one before it has become."""

    returns: int  # (dates, n)
    reached: int  # for each run, the first date that is still to be solved
    dates: int  # 1 for rows that are independent
    stride: int  # the most dates that one launch takes a run on by


@kernel
def term(table: TermTable, row: int, length: int) -> Numbers:
    """A row's own part of a term."""
    entry = row // table.repeats % table.entries if table.entries > 1 else 0
    return numbers_at(table.address) + entry * length


@kernel
def in_blocks(shape: Shape, count: int) -> int:
    return (count + shape.width - 1) // shape.width


@kernel
def segment_count(shape: Shape) -> int:
    return 1 + shape.has_knot_at_holdings + shape.has_knot_at_zero


@kernel
def limit_blocks(shape: Shape) -> int:
    """The blocks that hold a number for each limit, and one for Ξ."""
    return in_blocks(shape, shape.exposures + OWN_LIMITS + 1)


@kernel
def system_rows(shape: Shape) -> int:
    """Those of the factors, the limits and Ξ."""
    return max(shape.factors, 0) + shape.exposures + OWN_LIMITS + 1
