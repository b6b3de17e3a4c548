"""Why each weight is what it is, read from the multipliers of one solved problem."""

from dataclasses import fields

import numpy as np
import pandas as pd

from diffxi.policy.problems import Problems
from diffxi.problem import Solution

# Weights this close are the same, and a charge this small a share of the estimates is rounding.
SAME_WEIGHT, _NO_CHARGE = 1e-7, 1e-6
NO_ESTIMATE = "no estimate"
_TERMS = {
    "estimation": "Ξ",
    "risk": "risk cap",
    "risk_aversion": "risk aversion",
    "cost": "cost",
    "impact": "market impact",
    "borrow": "borrowing fee",
    "turnover": "turnover limit",
    "gross": "gross limit",
    "bounds": "your constraints",
}


def charges(problem: Problems, solution: Solution) -> pd.DataFrame:
    """Assets × terms: what each term takes off each estimate. A row sums to the estimate."""
    parts = solution.charges
    columns = {each.name: getattr(parts, each.name)[0].detach().numpy() for each in fields(parts)}
    return pd.DataFrame(columns, problem.assets)


def exposure_limits(problem: Problems, solution: Solution) -> pd.DataFrame:
    """By group, sector or factor: the exposure, its limits, and the price of the one that binds."""
    columns = ["exposure", "min", "max", "price"]
    if (limits := problem.region.exposures) is None:
        return pd.DataFrame(columns=columns, dtype=float)
    exposure = limits.matrix @ solution.weights[0].detach()
    parts = exposure, limits.lower[0], limits.upper[0], solution.multipliers.exposures[0]
    return pd.DataFrame(np.column_stack(parts), list(limits.names or ()), columns)


def held_by(problem: Problems, solution: Solution, holdings: np.ndarray | None) -> pd.Series:
    """What holds each weight where it is.

    That is the bound or the kink that it sits on, if any. Otherwise it is the term with the
    largest charge, leaving aside the budget, whose charge is the same for every asset.
    """
    weights, sizes = solution.weights[0].detach().numpy(), _sizes(problem, solution)
    lower, upper = problem.region.lower[0].numpy(), problem.region.upper[0].numpy()
    own_lower, own_upper = problem.mandate.bounds(problem.assets)
    at_lower, at_upper = weights < lower + SAME_WEIGHT, weights > upper - SAME_WEIGHT
    untraded = holdings is not None and abs(weights - holdings) < SAME_WEIGHT
    frictions = sizes[[_TERMS["cost"], _TERMS["turnover"]]]
    reasons = [
        (~problem.listed[0], NO_ESTIMATE),
        ((own_lower == 0) & (own_upper == 0), "restricted"),
        (at_lower & at_upper, "fixed weight"),
        (at_upper, np.where(upper < own_upper, "active weight limit", "max weight")),
        (at_lower, np.where(lower > own_lower, "active weight limit", "min weight")),
        (untraded & frictions.any(axis=1), frictions.idxmax(axis=1)),
        ((abs(weights) < SAME_WEIGHT) & (sizes[_TERMS["gross"]] > 0), _TERMS["gross"]),
        ((abs(weights) < SAME_WEIGHT) & (sizes[_TERMS["borrow"]] > 0), _TERMS["borrow"]),
        (sizes.any(axis=1), sizes.idxmax(axis=1)),
    ]
    conditions, names = ([np.asarray(x) for x in part] for part in zip(*reasons, strict=True))
    return pd.Series(np.select(conditions, names, "budget"), problem.assets, name="held_by")


def _sizes(problem: Problems, solution: Solution) -> pd.DataFrame:
    """The size of each term's charge under its name for people, with each exposure apart."""
    table = charges(problem, solution)[list(_TERMS)].rename(columns=_TERMS)
    if (limits := problem.region.exposures) is not None:
        by_limit = (limits.matrix.T * solution.multipliers.exposures[0]).numpy()
        names = [f"limit on {name}" for name in limits.names or ()]
        table = table.join(pd.DataFrame(by_limit, table.index, names))
    rounding = _NO_CHARGE * float(problem.estimates.abs().max())
    return table.abs().where(table.abs() > rounding, 0.0)
