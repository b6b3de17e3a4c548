"""A desk's files on a panel's rows: its benchmark, risk model, rate, costs and rivals."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from diffxi import data
from diffxi.data.dating import ALWAYS, Alignment
from diffxi.data.matching import Timeline, by_name, is_unnamed, taken
from diffxi.data.panel import Panel
from diffxi.data.reader.request import offer
from diffxi.data.risk import Factors, RiskModel
from diffxi.data.warnings import warn
from diffxi.errors import DataError, quoted
from diffxi.policy import ledger
from diffxi.storage.learned import LearnedXi

Formats = dict[str, Any]  # the options that every reader takes
_MOST_TESTED = 100  # of a risk model's assets, whose variances are tested for a leak
_FEWEST_DATES = 8  # on which a benchmark must be known, to train and to hold some out


class Benchmark(NamedTuple):
    kind: str | None = None  # "equal", "fixed" or "dated"
    unit: str = "fractions"  # of its file
    weights: tuple[tuple[str, float], ...] = ()  # if they are fixed


def with_benchmark(
    panel: Panel, alignment: Alignment, source: Any, formats: Formats, learned: LearnedXi | None
) -> tuple[Panel, Benchmark]:
    if isinstance(source, str) and source == "equal":
        return panel, Benchmark("equal")
    parsed = data.read_benchmark(source, **formats)
    given = parsed.values
    date = pd.to_datetime(given.attrs.get("as_of", ""), format="mixed", errors="coerce")
    if pd.notna(date) and alignment.timeline.dated and not learned:  # as in a fund's download
        given = pd.DataFrame([given], pd.DatetimeIndex([date]))
    if isinstance(given, pd.DataFrame) and len(given) == 1:
        is_fixed = learned is not None and learned.mandate.benchmark == "fixed"
        given = given.iloc[0] if is_fixed or alignment.dating("benchmark") == ALWAYS else given
    if isinstance(given, pd.Series):
        if is_unnamed(row := given.to_frame().T) and len(given) == len(panel.assets):
            given = by_name(row, panel.assets, "the benchmark").iloc[0]
        panel = with_fixed_benchmark(panel, given, learned.left_out if learned else [])
        members = tuple((str(name), float(x)) for name, x in given.dropna().items() if x)
        return panel, Benchmark("fixed", parsed.kind, members)
    rows = alignment.rows(Timeline(given.index), "benchmark")
    if len(given) == 1 and not learned and (rows[:-_FEWEST_DATES] < 0).all():
        raise DataError(
            f"The benchmark has weights for {given.index[0]:%Y-%m-%d} alone, which were not known "
            "on the dates before. Give its weights by date. If it has always had these weights, "
            f"say so with {offer('benchmark', 'dated', ALWAYS)}."
        )
    _require_some(rows, alignment.timeline, "benchmark")
    table = pd.DataFrame(taken(given.to_numpy(float), rows), columns=given.columns)
    alignment.require_honest("benchmark", table)
    table = table.fillna(0)
    newcomers = (table.iloc[-1] != 0) & (table.iloc[:-1] == 0).all() & bool((rows[:-1] >= 0).any())
    # A name that only joins next period has had no time to earn a return.
    panel = panel.with_newcomers([k for k in table.columns[newcomers] if k not in panel.assets])
    weights = _drifted(_on_assets(table, panel, "The benchmark", "benchmark"), rows >= 0, panel)
    return replace(panel, benchmark=weights), Benchmark("dated", parsed.kind)


def _require_some(rows: np.ndarray, timeline: Timeline, what: str) -> None:
    if (rows >= 0).any():
        return
    if timeline.stands_for:
        raise DataError(f"The {what} has nothing for {timeline.next_period}. Give one that has.")
    raise DataError(f"No row of the {what} is dated as any return is. Check their dates.")


def with_fixed_benchmark(panel: Panel, weights: pd.Series, gone: list[str]) -> Panel:
    """The panel with these weights shared among the members that traded the period before.

    Members that are known to be `gone` need no returns.
    """
    absent = [name for name in gone if name not in panel.assets and weights.get(name, 0) > 0]
    whole = _on_assets(weights.drop(absent).to_frame().T, panel, "The benchmark", "benchmark")[0]
    members = whole * np.r_[~np.isnan(panel.returns[:1]), panel.survived()]
    if absent := absent + panel.names((members != whole).any(0)):
        warn(
            f"The benchmark's weights are fixed, but {quoted(absent)} are not trading "
            "on some dates. The other members then share their weight. A benchmark by date avoids "
            "this."
        )
    total = members.sum(1, keepdims=True)
    return replace(panel, benchmark=members / np.where(total > 0, total, np.nan))


def _on_assets(table: pd.DataFrame, panel: Panel, what: str, file: str) -> np.ndarray:
    """Weights (rows, n), with zero for a blank. Every name that has a weight must have returns."""
    table = table.fillna(0)
    if is_unnamed(table) and table.shape[1] == len(panel.assets):
        table = by_name(table, panel.assets, what.lower())
    held = table.columns[(table != 0).any()]
    if len(unknown := held.difference(pd.Index(panel.assets), sort=False)):
        raise DataError(
            f"{what} holds {quoted(unknown)}, which have no returns. Give their returns, under "
            f"the same names, or leave them out with --read {file}.skip=NAME,NAME."
        )
    return table.reindex(columns=panel.assets, fill_value=0.0).to_numpy(float, copy=True)


def _drifted(weights: np.ndarray, known: np.ndarray, panel: Panel) -> np.ndarray:
    """The weights with NaN before they begin, and each missing row drifted from the one before."""
    first = int(known.argmax())
    weights[:first] = np.nan
    missing = first + np.flatnonzero(~known[first:])
    for row in missing:
        # A member without a return has left, and the others share its weight.
        earned = torch.tensor(panel.returns[row - 1]).nan_to_num(-1)
        weights[row] = ledger.drift(torch.tensor(weights[row - 1]), earned).numpy()
    if len(missing):
        warn(
            f"The benchmark has no row for {_some_periods(panel, missing)}, so its last weights "
            "were drifted with the returns."
        )
    return weights


def _some_periods(panel: Panel, rows: np.ndarray) -> str:
    first = panel.when(rows[0])
    return first if len(rows) == 1 else f"{len(rows)} periods, from {first}"


def with_sigma(panel: Panel, source: Any, decimal: str | None, cash: str | None) -> Panel:
    count = len(panel.assets)
    if isinstance(source, np.ndarray) and source.shape == (count, count):
        sigma, covered = source.astype(float), panel.assets
    else:
        table = data.read_matrix(source, decimal=decimal)
        covered = [name for name in panel.assets if name != cash or len(table) >= count]
        table = by_name(by_name(table, covered, "sigma", True).T, covered, "sigma", True)
        is_lacking = np.isnan(np.diag(table))
        if lacking := [name for name in table.columns[is_lacking] if name != cash]:
            raise DataError(
                f"sigma lacks {quoted(lacking)}. Add them, or leave them out with --assets."
            )
        sigma = table.fillna(0).to_numpy(float).T
    return replace(panel, risk_model=RiskModel.fixed(sigma, covered, panel.assets, len(panel)))


def with_risk_model(
    panel: Panel, alignment: Alignment, source: Any, formats: Formats, cash: str | None
) -> Panel:
    tables = data.read_risk_model(source, **formats)
    by_name(pd.DataFrame(columns=tables.assets), panel.assets, "the risk model", quiet=True)
    version = np.zeros(len(panel) + 1, int)
    if tables.dates is not None:
        version = alignment.rows(Timeline(tables.dates), "risk-model", lasting=True)
        _require_some(version, alignment.timeline, "risk model")
        if (first := int((version >= 0).argmax())) > 0 and not alignment.timeline.stands_for:
            warn(
                f"The risk model begins with {panel.when(first)}. Training on earlier dates uses a "
                "statistical factor model."
            )
        if (reach := alignment.reaches.get("risk-model")) and reach.periods_late > 0:
            warn(f"The risk model ends on {tables.dates[-1]:%Y-%m-%d}, and is used from then on.")
    place = pd.Index(tables.assets).get_indexer(pd.Index(panel.assets))
    factors, names = Factors(tables.loadings, tables.specific_variance), tuple(tables.factors)
    model = RiskModel(tables.assets, factors, version, place, names, tables.factor_covariance)
    some = np.arange(len(place))[:: len(place) // _MOST_TESTED + 1]
    variances = model.of_assets(some).variances(np.arange(len(panel)))
    alignment.require_honest("risk-model", pd.DataFrame(variances, columns=panel.names(some)))
    never = panel.names(~model.covers(np.arange(len(panel) + 1)).any(0))
    if never := [name for name in never if name != cash]:
        warn(f"The risk model lacks {quoted(never)}, so no bet is taken on them.")
    return replace(panel, risk_model=model)


def with_risk_free(
    panel: Panel, alignment: Alignment, source: Any, frequency: str | None, formats: Formats
) -> Panel:
    if isinstance(source, str) and source in panel.assets:
        rates = panel.returns[:, panel.assets.index(source)]
    elif isinstance(source, str) and not Path(source).suffix and ":" not in source:
        raise DataError(
            f"--risk-free {source!r} is no file, and none of the assets {quoted(panel.assets)}. "
            "Correct the name."
        )
    else:
        given = data.read_risk_free(source, frequency=frequency, **formats).values
        own, timeline = Timeline(given.index), alignment.timeline
        if own.dated and timeline.dated and len(given) > 2 and own.period != timeline.period:
            raise DataError(
                "The risk-free rate and the returns have different frequencies. Give one rate for "
                "each return, or compound both with --frequency."
            )
        rows = alignment.rows(own, "risk-free")[:-1]
        rates = taken(given.to_numpy(float)[:, None], rows)[:, 0]
    if len(missing := np.flatnonzero(np.isnan(rates))):
        raise DataError(
            f"There is no risk-free return for {_some_periods(panel, missing)}. Fill it in, or "
            "keep to its dates with --start and --end."
        )
    return replace(panel, risk_free=rates)


def rival_weights(
    name: str, source: Any, panel: Panel, alignment: Alignment, trades: np.ndarray, formats: Formats
) -> np.ndarray:
    """A rival's weights for `Plan.own_rivals`, in a walk that `trades` on some rows (T,)."""
    given, what = data.read_weights(source, name=name, **formats).values, f"The rival {name!r}"
    first = int(trades.argmax())
    if isinstance(given, pd.Series):
        weights = _on_assets(given.to_frame().T, panel, what, name)[0]
        by_row = np.where(trades[:, None], weights, np.nan)
    else:
        rows = alignment.rows(Timeline(given.index), name)[:-1]
        whole = pd.DataFrame(taken(given.to_numpy(float), rows), columns=given.columns)
        alignment.require_honest(name, whole)
        if not len(earlier := np.flatnonzero(rows[: first + 1] >= 0)):
            raise DataError(
                f"{what} has no weights for {panel.when(first)}, the first date traded, or before "
                "it. Begin later, with --history or --start."
            )
        rows[: earlier[-1]] = -1
        table = pd.DataFrame(taken(given.to_numpy(float), rows), columns=given.columns)
        if len(missing := first + np.flatnonzero(rows[first:] < 0)):
            warn(f"{what} has no row for {_some_periods(panel, missing)}, where it drifts.")
        weights = np.where(rows[:, None] >= 0, _on_assets(table, panel, what, name), np.nan)
        for row in range(earlier[-1], first):  # the walk opens with what its last row has become
            held, earned = torch.tensor(weights[row]), torch.tensor(panel.returns[row])
            weights[row], weights[row + 1] = np.nan, ledger.drift(held, earned.nan_to_num()).numpy()
        by_row = weights
    unlisted = np.logical_and.accumulate(np.isnan(panel.returns))
    if panel.delisted is not None:
        unlisted[1:] |= np.logical_or.accumulate(panel.delisted[:-1])
    premature = (np.nan_to_num(by_row) != 0) & unlisted
    if not premature.any():
        return weights
    warn(
        f"{what} holds {quoted(panel.names(premature.any(0)))} while they are not yet listed, or "
        "no longer, so it keeps that money in cash."
    )
    return np.where(premature, 0, by_row)
