"""Reading all that the settings name into one panel, matched by asset and by period."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi.api import desk
from diffxi.api.sections import Reading
from diffxi.api.settings import Settings
from diffxi.data import Forecasts, Parsed, datasets, parse_returns, read_features, read_forecasts
from diffxi.data.doubts import doubts
from diffxi.data.market import synthetic_market
from diffxi.data.matching import Timeline, by_name, is_unnamed, matching_rows, taken
from diffxi.data.panel import Panel
from diffxi.errors import DataError, quoted
from diffxi.models.features import BUILT_IN, is_positive
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)

MADE_UP = "These returns are the built-in synthetic market: made up, seeded, monthly, sector-like."


@dataclass(frozen=True)
class Inputs:
    panel: Panel
    timeline: Timeline  # of the returns, to match other tables with
    frequency: str  # how the rows are spaced: monthly, intraday, undated and so on
    benchmark: str | None  # "equal", "fixed" or "dated"
    units: dict[str, str]  # of each input, as given or as inferred
    notes: list[str]  # what was read
    doubts: list[str]  # warnings of inputs that look wrong


def read_inputs(settings: Settings, learned: LearnedXi | None = None) -> Inputs:
    """`learned` is the Ξ that the inputs are to allocate with, if they are not for training."""
    formats: desk.Formats = {"date_order": settings.date_order, "decimal": settings.decimal}
    returns = _read_returns(settings)
    if learned and is_unnamed(returns.values):
        returns = replace(returns, values=_named_as_in_training(returns.values, learned))
    panel = _without_holidays(Panel.of(returns.values, returns.periods_per_year))
    units, notes = {"returns": returns.kind}, _provenance(settings.returns, returns.summary)
    timeline = replace(Timeline.of(returns.values), labels=panel.dates)
    panel, benchmark = replace(panel, next_period=timeline.next_period), None
    if settings.benchmark is not None:
        panel, benchmark, units["benchmark"] = desk.with_benchmark(
            panel, timeline, settings.benchmark, formats
        )
    if settings.estimates is not None:
        forecasts = read_forecasts(settings.estimates, kind=settings.estimates_kind, **formats)
        panel = _with_forecasts(panel, timeline, forecasts, settings, learned is not None)
        units["estimates"] = forecasts.kind
    if settings.features is not None:
        features = read_features(settings.features, **formats)
        if settings.shift_estimates and isinstance(features.index, pd.MultiIndex):
            logger.warning(
                "--shift-estimates does not move --features. A feature dated t must be known "
                "before period t begins. To shift it too, make it a column of the forecasts' file."
            )
        panel = _with_features(panel, timeline, features)
    if settings.sigma is not None:
        panel = desk.with_sigma(panel, settings.sigma, settings.decimal)
    if settings.risk_model is not None:
        panel = desk.with_risk_model(panel, timeline, settings.risk_model, formats)
    if settings.risk_free is not None:
        panel = desk.with_risk_free(
            panel, timeline, settings.risk_free, settings.frequency, formats
        )
    found = list(doubts(panel, settings.estimates_kind == "scores"))
    for doubt in found:
        logger.warning("%s", doubt)
    return Inputs(panel, timeline, returns.frequency, benchmark, units, notes, found)


def _read_returns(settings: Settings) -> Parsed[pd.DataFrame]:
    options = settings.model_dump(include=set(Reading.model_fields), exclude_none=True)
    if settings.returns is not None:
        return parse_returns(settings.returns, **options)
    logger.info("%s", MADE_UP)
    if options:
        return parse_returns(synthetic_market(), **options)
    return Parsed(synthetic_market(), "fractions", 12.0, "undated", MADE_UP)


def _named_as_in_training(returns: pd.DataFrame, learned: LearnedXi) -> pd.DataFrame:
    everyone = learned.mandate.assets
    if returns.columns.isin(everyone).any():  # training's had no names either
        return returns
    for assets in (everyone, learned.assets):
        if len(assets) == returns.shape[1]:
            return by_name(returns, assets, "the returns")
    raise DataError(
        f"The returns have {returns.shape[1]} columns without names, and training had "
        f"{len(everyone)} assets. Name the columns."
    )


def _provenance(source: object, summary: str) -> list[str]:
    """For a page that gets forwarded: it credits a data set, and names no folder."""
    if not isinstance(source, str):
        return [MADE_UP if source is None else summary]
    data_set = datasets.find(source)
    credit = [f"Data from {data_set.credit}."] if data_set else []
    return [summary.replace(source, Path(source).name), *credit]


def _without_holidays(panel: Panel) -> Panel:
    traded = ~np.isnan(panel.returns).all(1)
    if traded.all():
        return panel
    first = panel.when(int(traded.argmin()))
    logger.warning(
        "%d dates have no return at all and are passed over, from %s.", (~traded).sum(), first
    )
    return panel.on_dates(traded)


def _with_forecasts(
    panel: Panel, timeline: Timeline, given: Forecasts, settings: Settings, is_for_next_period: bool
) -> Panel:
    table = by_name(given.values, panel.assets, "the forecasts", settings.assets is not None)
    own = Timeline.of(given.values)
    if own.dated and timeline.dated:
        # A blank row, as for a holiday, must not pass for the next period's.
        table = table.dropna(how="all")
        if len(table) > 2 and len(panel) > 2 and Timeline(table.index).period != timeline.period:
            raise DataError(
                "The forecasts and the returns have different frequencies. Give one forecast for "
                "each return, repeating it if need be, or compound the returns with --frequency."
            )
        own = Timeline(table.index)
    try:
        rows = matching_rows(own, timeline, "forecasts", settings.shift_estimates)
    except DataError:
        if not is_for_next_period:
            raise
        rows = np.r_[np.full(len(panel), -1), len(table) - 1]
        if own.dated or len(table) > 1:
            logger.warning(
                "The forecasts cannot be lined up with the returns, so their last row is taken to "
                "be for %s. Date both to have that checked.",
                timeline.next_period,
            )
    forecasts = taken(table.to_numpy(float), rows)
    known = ~np.isnan(forecasts)
    if not known.any():
        raise DataError(
            "No forecast is dated as any return is. A forecast dated t is for the return dated t: "
            "check the two files' dates, and --start and --end."
        )
    logger.info(
        "Forecasts cover %d of the %d dates with returns.", known[:-1].any(1).sum(), len(panel)
    )
    cash = settings.risk_free if isinstance(settings.risk_free, str) else None
    if never := [name for name in panel.names(~known.any(0)) if name != cash]:
        fate = "not bought" if settings.benchmark is None else "held at their benchmark weight"
        logger.warning("There is never a forecast for %s, so they are %s.", quoted(never), fate)
    panel = replace(panel, forecasts=forecasts)
    if given.features is None:
        return panel
    logger.info("The forecasts' further columns serve as features: %s.", quoted(given.features))
    return _with_features(panel, timeline, given.features, settings.shift_estimates)


def _with_features(
    panel: Panel, timeline: Timeline, table: pd.DataFrame, shift: bool = False
) -> Panel:
    if taken_names := [name for name in table if name in (*BUILT_IN, *panel.features)]:
        raise DataError(f"There is already a feature called {quoted(taken_names)}. Rename it.")
    dated = isinstance(table.index, pd.MultiIndex)
    wide = {
        str(name): column.unstack() if dated else column.to_frame().T
        for name, column in table.items()
    }
    first = next(iter(wide.values()))
    assets = by_name(first, panel.assets, "the features", quiet=True).columns
    rows = np.zeros(len(panel) + 1, int)
    if dated:
        rows = matching_rows(Timeline(first.index), timeline, "features", shift)
    features = {
        k: taken(each.reindex(columns=assets).to_numpy(float), rows) for k, each in wide.items()
    }
    known = np.any([~np.isnan(values) for values in features.values()], axis=0)
    if not known.any():
        raise DataError("No feature is dated as any return is. Check the two files' dates.")
    if (absent := ~known[:-1].any(1)).any():
        logger.warning(
            "%d of the %d dates have no features, from %s. Every asset counts as typical on them.",
            absent.sum(),
            len(panel),
            panel.when(int(absent.argmax())),
        )
    if (never := ~known.any(0)).any():
        logger.warning("%s have no features, and count as typical.", quoted(panel.names(never)))
    for name, values in features.items():
        if is_positive(values) and (strays := values <= 0).any():
            logger.warning(
                "The feature %r is positive but for %d values, of %s, which count as missing.",
                name,
                strays.sum(),
                quoted(panel.names(np.flatnonzero(strays.any(0)))),
            )
    return replace(panel, features={**panel.features, **features})
