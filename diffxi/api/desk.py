"""A desk's files on a panel's rows: its benchmark, risk model, risk-free rate and rivals."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffxi.data import read_benchmark, read_matrix, read_risk_free, read_risk_model, read_weights
from diffxi.data.matching import Timeline, by_name, is_unnamed, matching_rows, taken
from diffxi.data.panel import Panel, survived
from diffxi.data.risk import Factors, RiskModel
from diffxi.errors import DataError, quoted
from diffxi.policy import ledger

logger = logging.getLogger(__name__)

Formats = dict[str, Any]  # the reader's date_order and decimal


def with_benchmark(
    panel: Panel, timeline: Timeline, source: Any, formats: Formats
) -> tuple[Panel, str, str]:
    """The panel, whether the benchmark is "equal", "fixed" or "dated", and its file's unit."""
    if isinstance(source, str) and source == "equal":
        return panel, "equal", "fractions"
    parsed = read_benchmark(source, **formats)
    given = parsed.values
    if isinstance(given, pd.Series):
        weights = _on_assets(given.to_frame().T, panel, "The benchmark")[0]
        return replace(panel, benchmark=_among_the_traded(weights, panel)), "fixed", parsed.kind
    rows = matching_rows(Timeline(given.index), timeline, "benchmark's weights")
    if (rows < 0).all():
        raise DataError("No row of the benchmark is dated as any return is. Check their dates.")
    table = pd.DataFrame(taken(given.to_numpy(float), rows), columns=given.columns).fillna(0)
    newcomers = (table.iloc[-1] != 0) & (table.iloc[:-1] == 0).all() & bool((rows[:-1] >= 0).any())
    if joining := [name for name in table.columns[newcomers] if name not in panel.assets]:
        # A name that only joins next period has had no time to earn a return.
        blank = np.full((len(panel), len(joining)), np.nan)
        panel = replace(panel, assets=panel.assets + joining, returns=np.c_[panel.returns, blank])
    weights = _on_assets(table, panel, "The benchmark")
    return replace(panel, benchmark=_drifted(weights, rows >= 0, panel)), "dated", parsed.kind


def _on_assets(table: pd.DataFrame, panel: Panel, what: str) -> np.ndarray:
    """Weights (rows, n), with zero for a blank. Every name that has a weight must have returns."""
    table = table.fillna(0)
    if is_unnamed(table) and table.shape[1] == len(panel.assets):
        table = by_name(table, panel.assets, what.lower())
    held = table.columns[(table != 0).any()]
    if len(unknown := held.difference(pd.Index(panel.assets), sort=False)):
        raise DataError(
            f"{what} holds {quoted(unknown)}, which have no returns. Add their returns, spell "
            "them as the returns do, or take them out."
        )
    return table.reindex(columns=panel.assets, fill_value=0.0).to_numpy(float, copy=True)


def _among_the_traded(weights: np.ndarray, panel: Panel) -> np.ndarray:
    """Fixed weights on every row, shared among the members that had a return the period before."""
    members = weights * np.r_[~np.isnan(panel.returns[:1]), survived(panel.returns)]
    if (absent := (members != weights).any(0)).any():
        logger.warning(
            "The benchmark's weights are fixed, but %s are not trading on some dates. The other "
            "members then share their weight. A benchmark by date avoids this.",
            quoted(panel.names(absent)),
        )
    total = members.sum(1, keepdims=True)
    return members / np.where(total > 0, total, np.nan)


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
        logger.warning(
            "The benchmark has no row for %s, so its last weights were drifted with the returns.",
            _some_periods(panel, missing),
        )
    return weights


def _some_periods(panel: Panel, rows: np.ndarray) -> str:
    first = panel.when(rows[0])
    return first if len(rows) == 1 else f"{len(rows)} periods, from {first}"


def with_sigma(panel: Panel, source: Any, decimal: str | None) -> Panel:
    count = len(panel.assets)
    if isinstance(source, np.ndarray) and source.shape == (count, count):
        sigma, covered = source.astype(float), panel.assets
    else:
        table = read_matrix(source, decimal=decimal)
        table = by_name(by_name(table, panel.assets, "sigma", True).T, panel.assets, "sigma", True)
        if (lacking := np.isnan(np.diag(table))).any():
            raise DataError(
                f"sigma lacks {quoted(panel.names(lacking))}. Add them, or leave them out with "
                "--assets."
            )
        sigma, covered = table.to_numpy(float).T, panel.assets
    return replace(panel, risk_model=RiskModel.fixed(sigma, covered, panel.assets, len(panel)))


def with_risk_model(panel: Panel, timeline: Timeline, source: Any, formats: Formats) -> Panel:
    tables = read_risk_model(source, **formats)
    by_name(pd.DataFrame(columns=tables.assets), panel.assets, "the risk model", quiet=True)
    values, vectors = np.linalg.eigh(tables.factor_covariance)
    loadings = tables.loadings @ (vectors * np.sqrt(values.clip(0))[:, None])
    version = np.zeros(len(panel) + 1, int)
    if tables.dates is not None:
        rows = matching_rows(Timeline(tables.dates), timeline, "risk model's tables")
        if (rows < 0).all():
            raise DataError("No date of the risk model is that of any return. Check their dates.")
        version = np.maximum.accumulate(rows)
        if (first := int((rows >= 0).argmax())) > 0:
            logger.warning(
                "The risk model begins with %s. Training on earlier dates uses a statistical "
                "factor model.",
                panel.when(first),
            )
        if len(stale := np.flatnonzero(version != rows)):
            logger.warning(
                "The risk model has nothing for %s, so the last one before is used.",
                _some_periods(panel, stale),
            )
    place = pd.Index(tables.assets).get_indexer(pd.Index(panel.assets))
    model = RiskModel(tables.assets, Factors(loadings, tables.specific_variance), version, place)
    never = np.flatnonzero(~model.covers(np.arange(len(panel) + 1)).any(0))
    if len(never):
        logger.warning(
            "The risk model lacks %s, so no bet is taken on them.", quoted(panel.names(never))
        )
    return replace(panel, risk_model=model)


def with_risk_free(
    panel: Panel, timeline: Timeline, source: Any, frequency: str | None, formats: Formats
) -> Panel:
    if isinstance(source, str) and source in panel.assets:
        rates = panel.returns[:, panel.assets.index(source)]
    elif isinstance(source, str) and not Path(source).suffix and ":" not in source:
        raise DataError(
            f"--risk-free {source!r} is no file, and none of the assets {quoted(panel.assets)}. "
            "Correct the name."
        )
    else:
        given = read_risk_free(source, frequency=frequency, **formats).values
        own = Timeline(given.index)
        if own.dated and timeline.dated and len(given) > 2 and own.period != timeline.period:
            raise DataError(
                "The risk-free rate and the returns have different frequencies. Give one rate for "
                "each return, or compound both with --frequency."
            )
        rows = matching_rows(own, timeline, "risk-free rates")[:-1]
        rates = taken(given.to_numpy(float)[:, None], rows)[:, 0]
    if len(missing := np.flatnonzero(np.isnan(rates))):
        raise DataError(
            f"There is no risk-free return for {_some_periods(panel, missing)}. Fill it in, or "
            "keep to its dates with --start and --end."
        )
    return replace(panel, risk_free=rates)


def rival_weights(
    name: str, source: Any, panel: Panel, timeline: Timeline, first: int, formats: Formats
) -> np.ndarray:
    """As `Plan.own_rivals` has them, for a walk that begins on row `first`."""
    given, what = read_weights(source, **formats).values, f"The rival {name!r}"
    if isinstance(given, pd.Series):
        return _on_assets(given.to_frame().T, panel, what)[0]
    rows = matching_rows(Timeline(given.index), timeline, f"weights of {name!r}")[:-1]
    if rows[first] < 0:
        raise DataError(
            f"{what} has no weights for {panel.when(first)}, the first date traded. Add that "
            "row, or begin on a date that it has, with --history or --start."
        )
    rows[:first] = -1
    table = pd.DataFrame(taken(given.to_numpy(float), rows), columns=given.columns)
    if len(missing := first + np.flatnonzero(rows[first:] < 0)):
        logger.warning(
            "%s has no row for %s, where it drifts.", what, _some_periods(panel, missing)
        )
    return np.where(rows[:, None] >= 0, _on_assets(table, panel, what), np.nan)
