"""Why each weight is what it is, read from the multipliers of one solved problem."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import pairwise

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.data.risk import Factors
from diffxi.mandate.term import MAX_TRADE, Scope
from diffxi.policy.problems import Decision, Problems
from diffxi.problem import Solution

# Weights this close are the same, and a charge this small a share of the estimates is rounding.
SAME_WEIGHT, _NO_CHARGE = 1e-7, 1e-6
NO_ESTIMATE = "no estimate"


def charges(problem: Problems, solution: Solution) -> pd.DataFrame:
    """Assets × terms: what each term takes off each estimate. A row sums to the estimate."""
    parts = solution.charges
    columns = {each.name: getattr(parts, each.name)[0].detach().numpy() for each in fields(parts)}
    return pd.DataFrame(columns, problem.assets)


def exposure_limits(problem: Problems, solution: Solution) -> pd.DataFrame:
    """The exposure to each group, sector or factor, with its limits and their price."""
    columns = ["exposure", "min", "max", "price"]
    if (limits := problem.region.exposures) is None:
        return pd.DataFrame(columns=columns, dtype=float)
    exposure = limits.matrix @ solution.weights[0].detach()
    parts = exposure, limits.lower[0], limits.upper[0], solution.multipliers.exposures[0]
    return pd.DataFrame(np.column_stack(parts), list(limits.names or ()), columns)


def risk_contributions(problem: Problems, weights: Tensor) -> Tensor:
    """Each asset's share (1, n) of the variance that the cap limits, or 0 if there is none."""
    active, sigma = problem.active(weights)[0].detach().numpy(), problem.risks.first()
    if isinstance(sigma, Factors):
        products = sigma.loadings @ (active @ sigma.loadings) + sigma.specific_variance * active
    else:
        products = sigma @ active
    variance = active @ products
    return problem.engine.tensor([active * products / (variance if variance > 1e-20 else np.inf)])


def solved_bounds(problem: Problems, decision: Decision) -> tuple[np.ndarray, np.ndarray]:
    """The bounds (n,) that a problem of one row was solved under, limits on trades included."""
    (keywords,), region = decision.keywords, problem.region
    lower, upper = (
        keywords.get("min_weight", region.lower),
        keywords.get("max_weight", region.upper),
    )
    return lower[0].numpy(), upper[0].numpy()


def held_by(problem: Problems, decision: Decision, holdings: np.ndarray | None) -> pd.Series:
    """What holds each weight where it is.

    That is the bound or the kink that it sits on, if any. Otherwise it is the term with the
    largest charge, leaving aside the budget, whose charge is the same for every asset.
    """
    weights, terms = decision.weights[0].detach().numpy(), problem.mandate.terms
    sizes, region = _sizes(problem, decision.solutions[0]), problem.region
    lower, upper = solved_bounds(problem, decision.convex or decision)
    own_lower, own_upper = problem.mandate.bounds(problem.assets)
    at_lower, at_upper = weights < lower + SAME_WEIGHT, weights > upper - SAME_WEIGHT
    floor_labels, ceiling_labels = _bound_labels(problem, lower, upper)
    untraded = holdings is not None and abs(weights - holdings) < SAME_WEIGHT
    frictions = sizes[[term.label for term in terms if term.kink == "holding"]]
    at_zero = [term.label for term in terms if term.kink == "zero"]
    reasons = [
        (~problem.listed[0], NO_ESTIMATE),
        ((own_lower == 0) & (own_upper == 0), "restricted"),
        ((region.upper - region.lower < SAME_WEIGHT)[0].numpy(), "fixed weight"),
        *_by_size_limits(problem, decision, holdings, at_lower | at_upper),
        # A holding far below its least weight is brought there, which leaves it at both bounds.
        (at_upper & (weights > own_lower + SAME_WEIGHT), ceiling_labels),
        (at_lower, floor_labels),
        (untraded & frictions.any(axis=1), frictions.idxmax(axis=1)),
        *(((abs(weights) < SAME_WEIGHT) & (sizes[label] > 0), label) for label in at_zero),
        (sizes.any(axis=1), sizes.idxmax(axis=1)),
    ]
    conditions, names = ([np.asarray(x) for x in part] for part in zip(*reasons, strict=True))
    return pd.Series(np.select(conditions, names, "budget"), problem.assets, name="held_by")


def _by_size_limits(
    problem: Problems, decision: Decision, holdings: np.ndarray | None, is_bounded: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """The weights that each limit on names and sizes holds, where no other bound would have."""
    if decision.convex is None:
        return
    mandate, limits = problem.mandate, problem.sizes.limits
    weights, convex = decision.weights[0].numpy(), decision.convex.weights[0].numpy()
    is_moved, is_out = abs(weights - convex) > SAME_WEIGHT, (weights == 0) & ~limits.exempt
    is_held = ~limits.exempt & (~is_bounded | (is_out & is_moved))
    if np.count_nonzero(weights[~limits.exempt]) >= limits.max_names:
        yield is_held & is_out, mandate.name_limit.label
    if limits.min_position:
        yield (
            is_held & (abs(weights) < limits.min_position + SAME_WEIGHT),
            mandate.least_position.label,
        )
    if limits.min_trade and holdings is not None:
        is_least = abs(weights - holdings) < limits.min_trade + SAME_WEIGHT
        yield is_held & is_moved & is_least, mandate.least_trade.label


def _bound_labels(problem: Problems, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The name (2, n) of the last term that drew in each lower and each upper bound."""
    mandate, benchmark = problem.mandate, problem.region.benchmark
    neutral = np.zeros(problem.listed.shape) if benchmark is None else benchmark.numpy()
    scope = Scope(mandate, problem.assets, None, neutral, problem.listed)
    steps = [(term.label, np.vstack(ends)) for term, *ends in mandate.narrowed_bounds(scope)]
    on_trades = [term.label for term in mandate.terms if MAX_TRADE in term.keywords(scope)]
    steps += [(label, np.vstack([lower, upper])) for label in on_trades]
    labels = np.array([["min weight"], ["max weight"]], object)
    for (_, before), (label, after) in pairwise(steps):
        labels = np.where(after != before, label, labels)
    return labels


def _sizes(problem: Problems, solution: Solution) -> pd.DataFrame:
    """The size of each term's charge under its name for people, with each exposure apart."""
    labels = {"estimation": "Ξ", "risk": "risk cap"}
    labels |= {term.charge: term.label for term in problem.mandate.terms if term.charge}
    sized = problem.mandate.size_limits
    labels |= {
        "bounds": sized[0].label if sized and not problem.mandate.custom else "your constraints"
    }
    table = charges(problem, solution)[list(labels)].rename(columns=labels)
    if (limits := problem.region.exposures) is not None:
        by_limit = (limits.matrix.T * solution.multipliers.exposures[0]).numpy()
        names = [f"limit on {name}" for name in limits.names or ()]
        table = table.join(pd.DataFrame(by_limit, table.index, names))
    rounding = _NO_CHARGE * float(problem.estimates.abs().max())
    return table.abs().where(table.abs() > rounding, 0.0)
