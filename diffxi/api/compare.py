"""Backtests side by side."""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from diffxi.data.matching import shown
from diffxi.data.spans import spans
from diffxi.data.warnings import kept_warnings, warn
from diffxi.errors import InputError, quoted
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.intervals import FEWEST_DATES, Bootstrap, for_ratios
from diffxi.storage.earlier_walks import EarlierBacktest
from diffxi.storage.exports import load
from diffxi.training.objectives import Objective

Source: TypeAlias = "Backtest | str | os.PathLike[str]"


def compare(
    runs: Mapping[str, Source] | Sequence[Source], *, strategy: str = "learned"
) -> pd.DataFrame:
    """Set backtests side by side on the dates that they share, as `diffxi compare` does.

    Args:
        runs: Results of `backtest` or their folders, by name. Each is compared with the first.
        strategy: Which of each run's strategies to take.

    Returns:
        A row for each run, in fractions a year. `return_lead` and `sharpe_lead` are over the first
        run, and `_low` and `_high` bound their paired 95% intervals. If all have a benchmark, the
        figures are of active returns, and the ratio is `information_ratio`. Its `attrs` has the
        count of shared `dates`, their `period` and the `warnings`.
    """
    walks = _opened(runs, strategy)
    first = next(iter(walks))
    if len(years := {walk.periods_per_year for walk in walks.values()}) > 1:
        raise InputError(
            "These backtests have different frequencies. Run them with one --frequency."
        )
    year, is_active = years.pop() or 1, all("benchmark" in walk.returns for walk in walks.values())

    def shared(table: str, column: str = strategy) -> pd.DataFrame:
        own = {name: _by_period(getattr(walk, table)[column]) for name, walk in walks.items()}
        return pd.concat(own, axis=1, join="inner")

    returns = shared("active_returns" if is_active else "returns")
    if len(returns) < 2:
        raise InputError("These backtests share fewer than two dates, so they cannot be paired.")
    ratio = "information_ratio" if is_active else "sharpe"
    risky = returns if is_active else shared("excess_returns")
    measures = {
        "return": (Objective("mean"), returns, year),
        ratio: (Objective("sharpe"), for_ratios(risky, risky.std().max()), year**0.5),
    }
    figures, leads = {}, {}
    for measure, (objective, series, factor) in measures.items():
        bootstrap = Bootstrap(objective.score, series, seed=0)
        figures[measure] = factor * pd.Series(bootstrap.values)
        for suffix, end in (("", "value"), ("_low", "low"), ("_high", "high")):
            ends = {name: getattr(bootstrap.lead(name, first), end) for name in walks}
            leads[f"{measure}_lead{suffix}"] = factor * pd.Series(ends)
    figures["tracking_error" if is_active else "volatility"] = year**0.5 * returns.std()
    figures |= {name: year * shared(name).mean() for name in ("turnover", "costs")}
    table = pd.DataFrame(figures | leads).rename_axis("run")
    with kept_warnings() as warnings:
        _note_caveats(walks, len(returns), is_active)
        if is_active and np.ptp(shared("returns", "benchmark").to_numpy(), axis=1).max() > 1e-9:
            warn("The benchmarks differ, so each run's active return is over its own.")
    table.attrs = {
        "dates": len(returns),
        "period": _span(walks[first], returns.index),
        "per": "year" if year != 1 else "period",
        "warnings": warnings,
    }
    return table


def _opened(runs: Mapping[str, Source] | Sequence[Source], strategy: str) -> dict[str, Backtest]:
    if isinstance(runs, list | tuple):
        runs = {f"run {k}" if isinstance(x, Backtest) else str(x): x for k, x in enumerate(runs, 1)}
    if not isinstance(runs, Mapping) or len(runs) < 2:
        raise InputError("Give at least two different backtests, as a dict by name or as a list.")
    walks = {k: load(x) if isinstance(x, str | os.PathLike) else x for k, x in runs.items()}
    if others := [name for name, walk in walks.items() if not isinstance(walk, Backtest)]:
        raise InputError(f"{quoted(others)} is no backtest. Run diffxi backtest on its config.")
    if lacking := [name for name, walk in walks.items() if strategy not in walk.returns]:
        raise InputError(f"{quoted(lacking)} has no strategy {strategy!r}. Name one that all have.")
    if ruined := [name for name, walk in walks.items() if strategy in walk.ruined]:
        raise InputError(f"{quoted(ruined)} lost all its wealth, so has no ratio. Leave it out.")
    return walks


def _by_period(series: pd.Series) -> pd.Series:
    """Dated by each period's end, since one run may name a period by its first day."""
    if not isinstance(series.index, pd.DatetimeIndex):
        return series
    periods = spans(series.index.tz_localize(None))
    return series.set_axis(periods.ends[periods.places[:-1]])


def _span(walk: Backtest, ends: pd.Index) -> dict[str, str]:
    """The first and the last of the shared periods, as one run dates them."""
    dates = _by_period(walk.returns.index.to_series())
    return {"first": shown(dates[ends[0]]), "last": shown(dates[ends[-1]])}


def _note_caveats(walks: dict[str, Backtest], dates: int, is_active: bool) -> None:
    warn(
        f"The best of {len(walks)} runs flatters: even if none were truly better, one would look "
        "so. The intervals do not allow for that, nor for other runs that you tried."
    )
    if longer := [name for name, walk in walks.items() if len(walk.returns) > dates]:
        warn(f"Only the {dates} shared dates are used, which leaves out some of {quoted(longer)}.")
    if dates < FEWEST_DATES:
        warn(f"{dates} dates are too few for the intervals to be trusted.")
    if doubted := [name for name, walk in walks.items() if walk.doubts]:
        warn(f"The inputs of {quoted(doubted)} look wrong: see their warnings.")
    if earlier := [name for name, walk in walks.items() if isinstance(walk, EarlierBacktest)]:
        warn(f"An earlier release stored no turnover or costs by date for {quoted(earlier)}.")
    gross_of_rate = {name for name, walk in walks.items() if walk.panel.risk_free is None}
    lost_rate = any(
        isinstance(x, EarlierBacktest) and "risk_free" in x.settings for x in walks.values()
    )
    if not is_active and (lost_rate or 0 < len(gross_of_rate) < len(walks)):
        warn(
            f"No risk-free rate is taken off the Sharpe ratios of {quoted(sorted(gross_of_rate))}."
        )
