"""Time read_returns beside pandas.read_csv on the same files.

python benchmarks/reader.py [--large] [--repeats N]
"""

import argparse
import csv
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data import read_returns


def market(days: int, assets: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(0.0003, 0.015, (days, assets)).round(6)
    dates = pd.bdate_range(end="2024-12-31", periods=days, name="Date")
    return pd.DataFrame(values, dates, [f"S{number}" for number in range(assets)])


def save(form: str, returns: pd.DataFrame, path: Path) -> dict[str, Any]:
    """Write one form of the returns, and give the options that pandas needs to read it."""
    if form == "fractions":
        returns.to_csv(path)
    elif form == "seventeen digits":
        (returns / 1.1).to_csv(path)
    elif form == "prices, late listings":
        prices = 100 * (1 + returns).cumprod()
        prices.iloc[: len(prices) // 3, ::4] = np.nan
        prices.round(4).to_csv(path)
    elif form == "decimal commas":
        (100 * returns).round(4).to_csv(path, sep=";", decimal=",")
        return {"sep": ";", "decimal": ","}
    elif form == "quoted dates (R)":
        returns.to_csv(path, quoting=csv.QUOTE_NONNUMERIC)
    else:
        returns.rename_axis(columns="Ticker").stack().rename("Return").to_csv(path)
    return {}


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also read ten times the size")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    forms = (
        "fractions",
        "seventeen digits",
        "prices, late listings",
        "decimal commas",
        "quoted dates (R)",
        "long",
    )
    cases = [(form, 5_000, 500) for form in forms]
    if arguments.large:
        cases += [("fractions", 50_000, 500), ("fractions", 5_000, 5_000)]
    print(f"{'form':<22}{'days × assets':>16}{'read_csv':>10}{'diffxi':>10}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "returns.csv"
        for form, days, assets in cases:
            options = save(form, market(days, assets), path)
            readers = (partial(pd.read_csv, path, **options), partial(read_returns, path))
            times = [list(map(seconds, readers)) for _ in range(arguments.repeats)]
            theirs, ours = np.min(times, axis=0)
            size = f"{days:,} × {assets:,}"
            print(f"{form:<22}{size:>16}{theirs:>9.2f}s{ours:>9.2f}s{ours / theirs:>7.1f}")


if __name__ == "__main__":
    main()
