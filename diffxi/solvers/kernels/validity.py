"""`problem/checks.py`'s ranges, compiled, so that a call need not look at its terms beforehand."""

import math
import sys

from diffxi.solvers.kernels.arguments import Shape, TermTable, TermTables, term
from diffxi.solvers.kernels.lanes import any_lane, every_lane, kernel
from diffxi.solvers.kernels.vectors import block_at, blocks_of

LARGEST = sys.float_info.max


@kernel
def _is_within(table: TermTable, row: int, length: int, least: float, most: float) -> bool:
    """The range must hold 0. NaN is outside any."""
    values, within = term(table, row, length), every_lane()
    for i in range(blocks_of(length)):
        block = block_at(values, i, length)
        within &= (block >= least) & (block <= most)
    return not any_lane(~within)


@kernel
def is_valid(shape: Shape, at: TermTables, row: int, is_first: bool) -> bool:
    """Of all but Σ. A matrix that all rows share is checked only for a worker's first."""
    n, m = shape.assets, shape.exposures
    is_new = is_first or at.exposure_matrix.entries > 1
    return (
        _is_within(at.mu_hat, row, n, -LARGEST, LARGEST)
        & _is_within(at.xi, row, n, 0.0, LARGEST)
        & _is_within(at.max_variance, row, 1, -LARGEST, math.inf)
        & _is_within(at.min_weight, row, n, -math.inf, LARGEST)
        & _is_within(at.max_weight, row, n, -LARGEST, math.inf)
        & _is_within(at.budget, row, 1, -LARGEST, LARGEST)
        & _is_within(at.benchmark, row, n, -LARGEST, LARGEST)
        & _is_within(at.holdings, row, n, -LARGEST, LARGEST)
        & _is_within(at.cost, row, n, 0.0, LARGEST)
        & _is_within(at.impact, row, n * (shape.impact_power > 0), 0.0, LARGEST)
        & _is_within(at.borrow, row, n * shape.has_knot_at_zero, 0.0, LARGEST)
        & _is_within(at.exposure_matrix, row, m * n * is_new, -LARGEST, LARGEST)
        & _is_within(at.exposure_lower, row, m, -math.inf, LARGEST)
        & _is_within(at.exposure_upper, row, m, -LARGEST, math.inf)
        & _is_within(at.max_turnover, row, 1, 0.0, math.inf)
        & _is_within(at.max_gross, row, 1, 0.0, math.inf)
        & _is_within(at.risk_aversion, row, 1, 0.0, LARGEST)
    )
