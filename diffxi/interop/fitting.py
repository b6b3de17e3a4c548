"""Learning from an estimator's X, which is taken as it is: simple returns, in fractions."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from diffxi.api import config
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.data import read_returns
from diffxi.errors import DataError, InputError, quoted
from diffxi.storage.learned import LearnedXi
from diffxi.storage.run import Run

# These would give ξ other units or other assets than X has.
_RESHAPING = ("returns", "kind", "frequency", "table", "assets")


def as_returns(X: Any) -> pd.DataFrame:
    """X with the names and dates that training gives it. An array's assets are asset_1, …"""
    if len(getattr(X, "shape", ())) != 2:
        raise InputError(
            "X must be a DataFrame or an array, dates × assets. Read a file with "
            "diffxi.read_returns."
        )
    returns = read_returns(X, kind="fractions")
    if returns.shape[1] != X.shape[1]:
        raise DataError(
            f"Only {returns.shape[1]} of the {X.shape[1]} columns of X hold returns: "
            f"{quoted(returns.columns)}. Drop the others, and put any dates in the index."
        )
    return returns


def learn(X: Any, settings: Mapping[str, Any]) -> LearnedXi:
    as_returns(X)
    checked = config.gather(Settings, {"trials": "historical", **settings})
    if reshaping := [name for name in _RESHAPING if getattr(checked, name) is not None]:
        raise InputError(
            f"An estimator takes X as it is, so it has no use for {quoted(reshaping)}. "
            "Pass that to diffxi.read_returns, and fit on the result."
        )
    result = train(
        checked.model_copy(update={"returns": X, "kind": "fractions"}),
        detailed=checked.out is not None,
    )
    return result.learned if isinstance(result, Run) else result
