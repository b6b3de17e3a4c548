"""A small made-up desk with every kind of file, and runs on it, each made only once."""

import tempfile
from functools import cache
from pathlib import Path

import pandas as pd

import diffxi
from diffxi.cli.example import example
from tests.support import monthly

SHORT = {"steps": 3, "cross_check": "never"}
_KEPT = []


@cache
def folder():
    """It has 20 names, 72 months to December 2024, and a risk model that the config names."""
    _KEPT.append(tempfile.TemporaryDirectory())  # removed when the process ends
    path = Path(_KEPT[-1].name)
    example(path, assets=20, months=72, factors=3)
    return path


def table(name):
    """A file as a DataFrame, by date, by asset or by both."""
    rows = pd.read_csv(folder() / f"{name}.csv")
    if "date" in rows:
        rows["date"] = pd.to_datetime(rows["date"])
    return rows.set_index([key for key in ("date", "asset", "factor") if key in rows])


def files():
    """What `allocate` takes afresh, all covering January 2025."""
    names = {"returns": "returns.csv", "estimates": "forecasts.csv", "benchmark": "benchmark.csv"}
    return {key: folder() / name for key, name in (names | {"risk_model": "risk_model"}).items()}


@cache
def trained(end=None):
    return diffxi.fit(config=folder() / "config.toml", end=end, **SHORT)


@cache
def walked():
    return diffxi.backtest(config=folder() / "config.toml", history=48, refit_every=12, **SHORT)


@cache
def neutral():
    """A market-neutral Ξ for the assets A to H."""
    limits = {"budget": 0, "max_gross": 0.6, "max_volatility": 0.08, "cost_aversion": 1}
    return diffxi.fit(monthly("ABCDEFGH"), window=12, **limits, **SHORT)
