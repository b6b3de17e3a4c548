"""One date's problem as labelled keywords of `robust_weights`."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi import layer
from diffxi.data.risk import Factors
from diffxi.mandate.term import MAX_TRADE
from diffxi.policy import trade_bounds
from diffxi.policy.problems import Problems
from diffxi.problem import Exposures, FactorCovariance


def labelled_keywords(
    problem: Problems,
    xi: Tensor,
    holdings: Tensor,
    weights: Tensor,
    opening: bool,
    assets: pd.Index,
) -> dict[str, Any]:
    """The keywords of a problem of one row, whose assets are labelled `assets`.

    Limits on names and sizes become the bounds under which its answer, `weights`, was found.
    """

    def labelled(values: Any) -> Any:
        if isinstance(values, Exposures):
            names = pd.Index(list(values.names or ()))
            lower, upper = (pd.Series(end.numpy(), names) for end in (values.lower, values.upper))
            return Exposures(pd.DataFrame(values.matrix.numpy(), names, assets), lower, upper)
        if not isinstance(values, Tensor):
            return values
        is_by_asset = values.shape[-1:] == (len(assets),)
        return pd.Series(values.reshape(-1).numpy(), assets) if is_by_asset else values.item()

    keywords = problem.keywords(xi, holdings, opening=opening)
    if MAX_TRADE in keywords:
        _, keywords = trade_bounds.solved(layer.solve, keywords)
    if problem.region.sizes:
        keywords = problem.sizes.around(weights, holdings, keywords)
    keywords["sigma"] = _sigma(problem, assets)
    # No budget is a free one, so that None must stay.
    given = [name for name, each in keywords.items() if each is not None or name == "budget"]
    return {name: labelled(keywords[name]) for name in ("mu_hat", "xi", "sigma", *given)}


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
