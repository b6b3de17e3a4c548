"""Learning from an estimator's X, which is taken as it is: simple returns, in fractions."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from diffxi.api import config
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.data import read_returns
from diffxi.errors import DataError, InputError, quoted
from diffxi.storage.learned import LearnedXi
from diffxi.storage.run import Run

# These would give ξ other units or other assets than X has.
_RESHAPING = ("returns", "kind", "frequency", "table", "assets")
_LARGEST_TYPICAL_RETURN = 0.8  # four times that of a single stock over a year


def as_table(X: Any, fewest_rows: int = 1) -> Any:
    """X as a DataFrame, or as an array that has passed scikit-learn's own checks."""
    if isinstance(X, pd.DataFrame):
        return X
    remedy = "X must be a DataFrame or an array, dates × assets."
    if isinstance(X, str | os.PathLike):
        raise InputError(f"{remedy} Read a file with diffxi.read_returns.")
    try:
        return check_array(X, ensure_all_finite=False, ensure_min_samples=fewest_rows)
    except ValueError as error:
        raise InputError(f"{remedy} {error}") from None


def as_returns(X: Any) -> pd.DataFrame:
    """X with the names and dates that training gives it. An array's assets are asset_1, …"""
    X = as_table(X)
    numbers = pd.DataFrame(X).select_dtypes("number").abs().to_numpy(float, na_value=np.nan)
    moved = numbers[numbers > 0]
    if moved.size and (typical := float(np.median(moved))) > _LARGEST_TYPICAL_RETURN:
        raise DataError(
            f"The typical value in X is {typical:.3g}, so it holds prices or percent, and not "
            "returns in fractions. Convert it with diffxi.read_returns."
        )
    returns = read_returns(X, kind="fractions")
    if returns.shape[1] != X.shape[1]:
        raise DataError(
            f"Only {returns.shape[1]} of the {X.shape[1]} columns of X hold returns: "
            f"{quoted(returns.columns)}. Drop the others, and put any dates in the index."
        )
    return returns


def learn(X: Any, settings: Mapping[str, Any]) -> LearnedXi:
    X = as_table(X, fewest_rows=2)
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
