"""Time diffxi's readers beside pandas.read_csv on the same files.

python benchmarks/reader.py [--large] [--repeats N] [--cpu]
"""

import argparse
import csv
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi import data
from diffxi.data.example import example_desk

Work = Callable[[], object]
Case = tuple[str, str, Work, Work]  # the form, its size, pandas' read and diffxi's


def wide_cases(path: Path, days: int, assets: int, most: int | None = None) -> Iterator[Case]:
    values = np.random.default_rng(0).normal(0.0003, 0.015, (days, assets)).round(6)
    dates = pd.bdate_range(end="2024-12-31", periods=days, name="Date")
    returns = pd.DataFrame(values, dates, [f"S{number}" for number in range(assets)])
    prices = (100 * (1 + returns).cumprod()).round(4)
    prices.iloc[: days // 3, ::4] = np.nan
    forms = [
        ("fractions", returns, {}),
        ("seventeen digits", returns / 1.1, {}),
        ("prices, late listings", prices, {}),
        ("decimal commas", (100 * returns).round(4), {"sep": ";", "decimal": ","}),
        ("quoted dates (R)", returns, {"quoting": csv.QUOTE_NONNUMERIC}),
    ]
    for form, table, options in forms[:most]:
        table.to_csv(path, **options)
        theirs = partial(pd.read_csv, path, **options | {"quoting": csv.QUOTE_MINIMAL})
        yield form, f"{days:,} × {assets:,}", theirs, partial(data.read_returns, path)


def long_cases(folder: Path, factors: int) -> Iterator[Case]:
    tables, size = example_desk(3_000, 240, factors).tables, "240 × 3,000"
    returns = tables["returns.csv"].rename_axis(columns="ticker").stack().dropna().rename("ret")
    path = folder / "long.csv"
    for form, table, read in [
        ("long returns", returns, data.read_returns),
        ("long forecasts, a feature", tables["forecasts.csv"], data.read_forecasts),
        ("long, two features", tables["forecasts.csv"], data.read_features),
    ]:
        table.to_csv(path)
        yield form, size, partial(pd.read_csv, path), partial(read, path)
    parts = {folder / f"{Path(n).stem}.csv": t for n, t in tables.items() if "risk_model" in n}
    for path, table in parts.items():
        table.to_csv(path)
    ours = partial(data.read_risk_model, folder)
    yield f"risk model, {factors} factors", size, lambda: list(map(pd.read_csv, parts)), ours


def cases(folder: Path, large: bool) -> Iterator[Case]:
    yield from wide_cases(folder / "wide.csv", 5_000, 500)
    if large:
        yield from wide_cases(folder / "wide.csv", 50_000, 500, most=1)
        yield from wide_cases(folder / "wide.csv", 5_000, 5_000, most=1)
    yield from long_cases(folder, 50 if large else 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also read much larger files")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu", action="store_true", help="count all threads' processor time")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter

    def seconds(work: Work) -> float:
        began = clock()
        work()
        return clock() - began

    print(
        f"{'form':<28}{'dates × assets':>16}{'read_csv':>10}{'diffxi':>10}{'ratio':>7}{'worst':>7}"
    )
    with tempfile.TemporaryDirectory() as folder:
        for form, size, *readers in cases(Path(folder), arguments.large):
            times = np.array([list(map(seconds, readers)) for _ in range(arguments.repeats)])
            theirs, ours = np.median(times, axis=0)
            ratios = f"{ours / theirs:>7.1f}{times[:, 1].max() / theirs:>7.1f}"
            print(f"{form:<28}{size:>16}{theirs:>9.2f}s{ours:>9.2f}s{ratios}", flush=True)


if __name__ == "__main__":
    main()
