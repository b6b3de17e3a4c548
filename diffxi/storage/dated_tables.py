"""A backtest's problems as tables by date, for another program to solve."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffxi.errors import InputError
from diffxi.evaluation.backtest import Backtest
from diffxi.problem import Exposures, FactorCovariance
from diffxi.progress import Progress
from diffxi.storage.outputs import Outputs


def write_terms(
    result: Backtest, folder: Path, suffix: str, overwrite: bool, progress: Progress
) -> list[str]:
    """Write a file for each term, and return their names."""
    tables = {folder / f"{name}{suffix}": x for name, x in term_tables(result, progress).items()}
    if (folder / "run.json").exists():
        raise InputError(
            f"{folder} holds a run, whose files these could replace. Name a new folder."
        )
    Outputs("a backtest's terms", overwrite).write(tables)
    return [path.name for path in tables]


def term_tables(result: Backtest, progress: Progress) -> dict[str, pd.DataFrame]:
    """Each has a row, or a block of rows, for every rebalance."""
    if result.mandate.custom:
        raise InputError(
            "This backtest had constraints written in Python, which no table can hold. Use "
            "diffxi.load(path, constraints=...).terms(date)."
        )
    dates, parts = result.returns.index[result.rebalanced], defaultdict(list)
    for done, date in enumerate(dates if len(dates) else result.returns.index):
        progress("Working out each date's problem", done, len(dates))
        for name, part in _parts(result.terms(date)).items():
            parts[name].append(part)
    if covariances := parts.get("factor_covariance"):
        factors = pd.concat(covariances).columns
        parts["factor_covariance"] = [
            _with_all(factors, pd.DataFrame(each)) for each in covariances
        ]
    tables = {name: _stacked(each, dates) for name, each in parts.items()}
    # Between rebalances, the returns compound.
    returns = result.panel.frame(result.panel.returns)[result.plan.first :].set_axis(
        result.returns.index
    )
    growth = (1 + returns).groupby(result.rebalanced.cumsum()).prod(min_count=1)[-len(dates) :]
    return tables | {
        "returns": (growth - 1).set_axis(dates),
        "weights": result.weights["learned"].loc[dates],
    }


def _parts(terms: dict[str, Any]) -> dict[str, pd.Series | pd.DataFrame]:
    parts: dict[str, pd.Series | pd.DataFrame] = {}
    numbers = {"budget": np.nan}  # which stays blank if it is free
    for name, term in terms.items():
        if isinstance(term, FactorCovariance):
            parts["factor_covariance"] = term.factor_covariance.rename_axis("factor")
            parts["loadings"] = term.loadings.rename_axis("asset")
            parts["specific_variance"] = term.specific_variance
        elif isinstance(term, Exposures):
            parts["exposures"] = term.matrix.rename_axis("limit")
            ends = pd.DataFrame({"lower": term.lower, "upper": term.upper})
            parts["exposure_limits"] = ends.rename_axis("limit")
        elif isinstance(term, pd.Series | pd.DataFrame):
            parts[name] = term.rename_axis("asset") if name == "sigma" else term
        elif isinstance(term, int | float):
            numbers[name] = term
    cap = {"max_variance": numbers.pop("max_variance")}
    return parts | {"max_variance": pd.Series(cap), "mandate": pd.Series(numbers)}


def _with_all(factors: pd.Index, covariance: pd.DataFrame) -> pd.DataFrame:
    """A factor that a date lacks has no loadings then, and here a variance of 1."""
    whole = pd.DataFrame(np.eye(len(factors)), factors.rename("factor"), factors)
    whole.loc[covariance.index, covariance.columns] = covariance
    return whole


def _stacked(parts: list[Any], dates: pd.Index) -> pd.DataFrame:
    if isinstance(parts[0], pd.Series):
        return pd.DataFrame(parts).set_axis(dates)
    # Dates may differ in their factors.
    return pd.concat(parts, keys=dates).fillna(0)
