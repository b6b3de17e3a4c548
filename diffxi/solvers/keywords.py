"""From the keywords of `robust_weights` to a call's terms and options."""

import math
from typing import Any

from diffxi.errors import InputError
from diffxi.problem.costs import RATES
from diffxi.problem.solution import Solution
from diffxi.problem.terms import TOTALS, TermTensors, exposure_names, gathered
from diffxi.solvers.call import Options

# The terms that a plain 0 leaves out, so that the problem keeps its simpler form.
_PENALTIES = (*RATES, "risk_aversion")
# The terms that may be given by keyword, and their defaults.
KEYWORD_TERMS: dict[str, Any] = {
    "min_weight": 0.0,
    "max_weight": math.inf,
    "budget": 1.0,
    "benchmark": None,
    "holdings": None,
    **dict.fromkeys(_PENALTIES, 0.0),
    "exposures": None,
    **dict.fromkeys(TOTALS),
}
_KNOWN = frozenset(("mu_hat", "xi", "sigma", "max_variance", *KEYWORD_TERMS))
_OPTIONS = ("backend", "on_infeasible", "constraints", "full_xi", "cone_solver", "impact_power")
_NO_BOUND = {"min_weight": -math.inf, "max_weight": math.inf}


def parsed(arguments: dict[str, Any]) -> tuple[TermTensors, Options, Solution | None]:
    given = dict(arguments)
    start = given.pop("warm_start", None)
    chosen = {name: given.pop(name) for name in _OPTIONS if name in given}
    options = Options(**chosen, exposure_names=exposure_names(given["exposures"]))
    return terms_of(given, None, options.full_xi)[1], options, start


def terms_of(
    given: dict[str, Any], assets: list[str] | None, full_xi: bool = False
) -> tuple[list[str] | None, TermTensors]:
    if unknown := given.keys() - _KNOWN:
        raise InputError(f"There is no term {min(unknown)!r}. See robust_weights for them all.")
    given = given | {name: end for name, end in _NO_BOUND.items() if given.get(name, end) is None}
    for name in _PENALTIES:
        if isinstance(given.get(name), (int, float)) and given[name] == 0:
            del given[name]
    return gathered(given, assets, full_xi=full_xi)
