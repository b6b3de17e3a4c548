"""A choice of pieces that meets the linear limits, by a short mixed-integer linear program."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from diffxi.errors import printable
from diffxi.solvers.discrete.moves import Row
from diffxi.solvers.discrete.pieces import Pieces, SizeLimits

_MOST_NODES = 200  # and no limit on time, which would make the result depend on the machine
_FARTHEST = 20.0  # times the largest weight in play: what stands in for an infinite bound


def choices(row: Row, near: np.ndarray) -> list[np.ndarray]:
    """One whose pieces lie near some weights, or none if none was found."""
    found = _solved(row.pieces, row.terms, "budget" in row.problem.given, near)
    return [] if found is None else [found]


def conflict(row: Row, limits: SizeLimits, near: np.ndarray, names: Sequence[str] | None) -> str:
    """The limits without any one of which a choice would have been found, as a message."""
    terms, has_budget = dict(row.terms), "budget" in row.problem.given
    count = len(terms["exposure_lower"])

    def is_found(own: SizeLimits, other: dict, is_budgeted: bool) -> bool:
        pieces = Pieces.of(own, other["min_weight"], other["max_weight"], other["holdings"])
        return _solved(pieces, other, is_budgeted, near, is_enough=True) is not None

    def loosened() -> Iterator[tuple[str, dict, dict]]:
        """Each limit's name, with the changes to the size limits and the terms that lift it."""
        if terms["max_gross"] < math.inf:
            yield f"--max-gross {terms['max_gross']:g}", {}, {"max_gross": math.inf}
        for place in range(count):
            name = f"'{printable(names[place])}'" if names else f"exposure {place}"
            ends = {"exposure_lower": -math.inf, "exposure_upper": math.inf}
            lifted = {k: np.where(np.arange(count) == place, x, terms[k]) for k, x in ends.items()}
            yield f"the limit on {name}", {}, lifted
        for name, off in (("min_trade", 0.0), ("min_position", 0.0), ("max_names", math.inf)):
            if (value := getattr(limits, name)) != off:
                yield f"--{name.replace('_', '-')} {value:g}", {name: off}, {}
        yield "the maximum weights", {}, {"max_weight": np.full(len(near), math.inf)}
        yield "the minimum weights", {}, {"min_weight": np.full(len(near), -math.inf)}

    needed = []
    for name, of_sizes, of_terms in loosened():
        if is_found(replace(limits, **of_sizes), terms | of_terms, has_budget):
            needed.append(name)
        else:
            limits, terms = replace(limits, **of_sizes), terms | of_terms
    if has_budget and is_found(limits, terms, False):
        needed.append(f"the budget of {terms['budget']:g}")
    *first, last = needed or ["the limits on names and sizes, and your own constraints"]
    listed = f"{', '.join(first)} and {last} together" if first else last
    return f"No portfolio was found that meets {listed}. Loosen one of them."


def _solved(
    pieces: Pieces, terms: dict, has_budget: bool, near: np.ndarray, is_enough: bool = False
) -> np.ndarray | None:
    """The unknowns are each weight's long part and its short one, and a flag for each piece."""
    from scipy import optimize, sparse

    places, assets = np.nonzero(pieces.exists)
    count, flags = len(near), np.arange(len(assets))
    far = _FARTHEST * max(abs(near).max(), abs(terms["budget"]), 0.05)
    lower, upper = (x[places, assets].clip(-far, far) for x in (pieces.lower, pieces.upper))

    def by_asset(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (assets, flags)), (count, len(flags)))

    def limit(on_weights: object, on_flags: object, least: object, most: object) -> object:
        weights = sparse.csr_array(on_weights)
        rest = sparse.csr_array((weights.shape[0], len(flags)) if on_flags is None else on_flags)
        return optimize.LinearConstraint(sparse.hstack([weights, -weights, rest]), least, most)

    identity, ones = sparse.identity(count), np.ones((1, count))
    counted = pieces.counts[places, assets][None].astype(float)
    budget = (terms["budget"],) * 2 if has_budget else (-np.inf, np.inf)
    limits = [
        limit(0 * identity, by_asset(np.ones(len(flags))), 1, 1),
        limit(identity, -by_asset(lower), 0, np.inf),
        limit(identity, -by_asset(upper), -np.inf, 0),
        limit(0 * ones, counted, 0, pieces.max_names),
        limit(ones, None, *budget),
        optimize.LinearConstraint(np.c_[ones, ones, 0 * counted], 0, terms["max_gross"]),
    ]
    if len(terms["exposure_lower"]):
        ends = terms["exposure_lower"], terms["exposure_upper"]
        limits.append(limit(terms["exposure_matrix"], None, *ends))
    distances = pieces.distances(near)[places, assets] * (not is_enough)
    is_flag = np.r_[np.zeros(2 * count), np.ones(len(flags))]
    result = optimize.milp(
        np.r_[np.zeros(2 * count), distances],
        constraints=limits,
        integrality=is_flag,
        bounds=optimize.Bounds(0, np.where(is_flag, 1, np.inf)),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.2},
    )
    if result.x is None:
        return None
    choice, is_chosen = np.zeros(count, int), result.x[2 * count :] > 0.5
    choice[assets[is_chosen]] = places[is_chosen]
    return choice
