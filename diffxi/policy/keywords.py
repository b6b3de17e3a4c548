"""One date's problem as labelled keywords of `robust_weights`."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.data.risk import Factors
from diffxi.policy.costs import on_rows
from diffxi.policy.problems import Problems
from diffxi.problem import Exposures, FactorCovariance


def keywords(
    problem: Problems, xi: np.ndarray, holdings: np.ndarray, opening: bool, assets: pd.Index
) -> dict[str, Any]:
    """Of a problem of one row, whose assets are labelled `assets`."""

    def labelled(values: Any) -> Any:
        if not isinstance(values, Tensor):
            return values
        is_by_asset = values.shape[-1:] == (len(assets),)
        return pd.Series(values.reshape(-1).numpy(), assets) if is_by_asset else values.item()

    terms = problem.region.keywords() | problem.mandate.standing_terms(on_rows(problem.costs, 0))
    terms |= problem.varying_terms(problem.engine.tensor(holdings), opening)
    if limits := terms["exposures"]:
        names = pd.Index(limits.names)
        lower, upper = (pd.Series(each.numpy(), names) for each in (limits.lower, limits.upper))
        terms["exposures"] = Exposures(
            pd.DataFrame(limits.matrix.numpy(), names, assets), lower, upper
        )
    found = {"mu_hat": None, "xi": pd.Series(xi, assets), "sigma": _sigma(problem, assets)}
    found |= {name: labelled(values) for name, values in terms.items()}
    # No budget is a free one, so that None must stay.
    found = {name: each for name, each in found.items() if each is not None or name == "budget"}
    return found | {"on_infeasible": "nearest"}


def _sigma(problem: Problems, assets: pd.Index) -> pd.DataFrame | FactorCovariance:
    sigma = problem.risks.first()
    if not isinstance(sigma, Factors):
        return pd.DataFrame(sigma, assets, assets)
    factors = [f"factor_{number + 1}" for number in range(sigma.loadings.shape[1])]
    return FactorCovariance(
        pd.DataFrame(sigma.loadings, assets, factors),
        pd.DataFrame(np.eye(len(factors)), factors, factors),
        pd.Series(sigma.specific_variance, assets),
    )
