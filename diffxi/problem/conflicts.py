"""Naming the limits that no portfolio can meet together.

This covers the limits that never give way: bounds, the budget, exposures and the gross limit.
They are all linear, so a linear program settles it.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from diffxi.errors import printable
from diffxi.problem.checks import first_index
from diffxi.problem.statement import Problem

# A limit is a name, and the rows of A and b that state it as A·(long, short) ≤ b.
_Limit = tuple[str, np.ndarray, np.ndarray]


def bounds_conflict(lower: Tensor, upper: Tensor, budget: float | None, slip: float) -> str | None:
    """Why no weights within the bounds (n,) sum to the budget, or None if some do."""
    if (lower > upper).any():
        return (
            f"min_weight is above max_weight{first_index(lower > upper)}. Lower the one or raise "
            "the other."
        )
    if budget is None:
        return None
    least, most, count = float(lower.sum()), float(upper.sum()), len(lower)
    total = "one" if budget == 1 else f"the budget of {budget:g}"
    millionths = round(1e6 * budget / count, 3)  # a remedy must be rounded the way that works
    below, above = math.floor(millionths) / 1e6, math.ceil(millionths) / 1e6
    if least > budget + slip:
        return (
            f"The minimum weights of {count} assets sum to {least:.6g}, so the weights cannot "
            f"sum to {total}. Lower min_weight (--min-weight) to {below:g} or less."
        )
    if most < budget - slip:
        return (
            f"The maximum weights of {count} assets sum to {most:.6g}, so the weights cannot "
            f"sum to {total}. Raise max_weight (--max-weight) to {above:g} or more."
        )
    return None


def conflict(row: Problem, names: Sequence[str] | None = None) -> str | None:
    """A smallest set of one row's limits that conflict, as a message. None if they agree."""
    budget = float(row.budget) if "budget" in row.given else None
    if message := bounds_conflict(row.min_weight[0], row.max_weight[0], budget, 0.0):
        return message
    limits = _limits(row, names)
    if _agree(limits):
        return None
    # From the last, so that a limit is not blamed where the plain bounds do as well.
    for limit in limits[::-1]:
        others = [other for other in limits if other is not limit]
        limits = limits if _agree(others) else others
    *first, last = (name for name, _, _ in limits)
    listed = f"{', '.join(first)} and {last} together" if first else last
    return f"No portfolio meets {listed}. Loosen {'one of them' if first else 'it'}."


def _limits(row: Problem, names: Sequence[str] | None) -> list[_Limit]:
    from scipy import sparse

    def values(name: str) -> np.ndarray:
        return getattr(row, name)[0].cpu().double().numpy()

    def at_most(name: str, matrix: np.ndarray, ceiling: np.ndarray) -> _Limit:
        matrix, is_finite = sparse.csr_array(matrix), np.isfinite(ceiling)
        return name, sparse.hstack([matrix, -matrix], "csr")[is_finite], ceiling[is_finite]

    identity, ones = sparse.identity(row.assets), np.ones((1, row.assets))
    limits = [
        at_most("min_weight", -identity, -values("min_weight")),
        at_most("max_weight", identity, values("max_weight")),
    ]
    if "budget" in row.given:
        both, budget = np.array([1.0, -1.0]), float(row.budget)
        limits.append(at_most(f"the budget of {budget:g}", both[:, None] * ones, both * budget))
    ends = zip(*map(values, ("exposure_matrix", "exposure_lower", "exposure_upper")), strict=True)
    for index, (weights, lower, upper) in enumerate(ends):
        name = f"'{printable(names[index])}'" if names else f"exposure {index}"
        limits.append(at_most(f"{name} ≥ {lower:g}", -weights[None], np.array([-lower])))
        limits.append(at_most(f"{name} ≤ {upper:g}", weights[None], np.array([upper])))
    if (gross := float(row.max_gross)) < math.inf:
        total = sparse.csr_array(np.tile(ones, 2))
        limits.append((f"max_gross of {gross:g}", total, np.array([gross])))
    return [limit for limit in limits if len(limit[2])]


def _agree(limits: list[_Limit]) -> bool:
    from scipy import optimize, sparse

    if not limits:
        return True
    _, matrices, ceilings = zip(*limits, strict=True)
    matrix = sparse.vstack(matrices)
    result = optimize.linprog(
        np.zeros(matrix.shape[1]),
        matrix,
        np.concatenate(ceilings),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return result.status != 2
