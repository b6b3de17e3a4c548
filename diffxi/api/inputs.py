"""Reading all that the settings name into one panel, matched by asset and by period."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi.api import desk
from diffxi.api.sections import Reading
from diffxi.api.settings import ProblemSettings
from diffxi.api.stand_in import stand_in
from diffxi.data import Forecasts, Parsed, datasets, parse_returns, read_features, read_forecasts
from diffxi.data.doubts import doubts
from diffxi.data.market import synthetic_market
from diffxi.data.matching import Timeline, by_name, is_unnamed, matching_rows, taken
from diffxi.data.notices import warn
from diffxi.data.panel import Panel
from diffxi.errors import DataError, quoted
from diffxi.models.features import BUILT_IN, is_positive
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin

logger = logging.getLogger(__name__)

MADE_UP = "These returns are the built-in synthetic market: made up, seeded, monthly, sector-like."


@dataclass(frozen=True)
class Inputs:
    panel: Panel
    timeline: Timeline  # of the returns, to match other tables with
    frequency: str  # how the rows are spaced: monthly, intraday, undated and so on
    units: dict[str, str]  # of each input, as given or as inferred
    notes: list[str]  # what was read
    doubts: list[str]  # warnings of inputs that look wrong
    benchmark: str | None  # "equal", "fixed" or "dated"
    benchmark_weights: tuple[tuple[str, float], ...]  # of a fixed one
    costs: pd.Series | None  # next period's by asset, if they come from a table

    @property
    def why_no_year(self) -> str:
        return f"are {self.frequency}" if self.panel.dated else "have no dates"


def read_inputs(settings: ProblemSettings, learned: LearnedXi | None = None) -> Inputs:
    """`learned` is the Ξ that the inputs are to allocate with, if they are not for training."""
    trained_on = learned.mandate.assets if learned else ()
    if learned and settings.returns is None:
        forecasts = _read_forecasts(settings, trained_on, learned)
        returns, timeline = stand_in(learned, forecasts, settings.shift_estimates)
    else:
        returns = _read_returns(settings, learned)
        forecasts = _read_forecasts(settings, [*returns.values, *trained_on], learned)
        timeline = Timeline.of(returns.values)
    panel = _without_holidays(Panel.of(returns.values, returns.periods_per_year))
    timeline, formats = replace(timeline, labels=panel.dates), settings.formats(panel.assets)
    if forecasts and not settings.shift_estimates:
        timeline = timeline.resumed_by(
            Timeline(forecasts.values.dropna(how="all").index), "forecasts"
        )
    panel, units = replace(panel, next_period=timeline.next_period), {"returns": returns.kind}
    benchmark, cash = desk.Benchmark(), learned.mandate.cash if learned else None
    if isinstance(settings.risk_free, str) and settings.risk_free in panel.assets:
        cash = settings.risk_free
    if settings.benchmark is not None:
        panel, benchmark = desk.with_benchmark(
            panel, timeline, settings.benchmark, formats, learned
        )
        units["benchmark"] = benchmark.unit
    if forecasts:
        panel = _with_forecasts(panel, timeline, forecasts, settings, learned is not None)
        units["estimates"] = forecasts.kind
        if not timeline.stands_for:
            _note_coverage(panel, cash, benchmark.kind is not None)
    if settings.features is not None:
        features = read_features(settings.features, **formats)
        if settings.shift_estimates and isinstance(features.index, pd.MultiIndex):
            warn(
                "--shift-estimates does not move --features. A feature dated t must be known "
                "before period t begins. To shift it too, make it a column of the forecasts' file."
            )
        panel = _with_features(panel, timeline, features, False, learned is not None)
    if settings.sigma is not None:
        panel = desk.with_sigma(panel, settings.sigma, settings.decimal, cash)
    if settings.risk_model is not None:
        panel = desk.with_risk_model(panel, timeline, settings.risk_model, formats, cash)
    if settings.risk_free is not None and not learned:  # no portfolio depends on the rate
        panel = desk.with_risk_free(
            panel, timeline, settings.risk_free, settings.frequency, formats
        )
    costs = None
    if not isinstance(settings.cost_bps, float):
        panel, costs = desk.with_costs(panel, timeline, settings.cost_bps, formats, cash)
    found = [] if timeline.stands_for else list(doubts(panel, units.get("estimates") == "scores"))
    for doubt in found:
        warn(doubt)
    notes = _provenance(settings.returns, returns.summary)
    return Inputs(
        panel,
        timeline,
        returns.frequency,
        units,
        notes,
        found,
        benchmark.kind,
        benchmark.weights,
        costs,
    )


def _read_returns(settings: ProblemSettings, learned: LearnedXi | None) -> Parsed[pd.DataFrame]:
    options = settings.model_dump(include=set(Reading.model_fields), exclude_none=True)
    if settings.returns is None:
        logger.info("%s", MADE_UP)
        made_up = Parsed(synthetic_market(), "fractions", 12.0, "undated", MADE_UP)
        return parse_returns(made_up.values, **options) if options else made_up
    returns = parse_returns(settings.returns, **options)
    if learned and is_unnamed(returns.values):
        return replace(returns, values=_named_as_in_training(returns.values, learned))
    return returns


def _read_forecasts(
    settings: ProblemSettings, known: Iterable[str], learned: LearnedXi | None
) -> Forecasts | None:
    if settings.estimates is None:
        return None
    origin = learned.origin if learned else Origin()
    trained = origin.input_units.get("estimates"), origin.estimate_size
    kind, formats = settings.estimates_kind, settings.formats(known)
    return read_forecasts(settings.estimates, kind=kind, trained=trained, **formats)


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
    warn(f"{(~traded).sum()} dates have no return at all and are passed over, from {first}.")
    return panel.on_dates(traded)


def _with_forecasts(
    panel: Panel, timeline: Timeline, given: Forecasts, settings: ProblemSettings, allocating: bool
) -> Panel:
    table = by_name(given.values, panel.assets, "the forecasts", settings.assets is not None)
    own = Timeline.of(given.values)
    if own.dated and timeline.dated:
        # A blank row, as for a holiday, must not pass for the next period's.
        table = table.dropna(how="all")
        own = Timeline(table.index)
        if len(table) > 2 and len(panel) > 2 and own.period != timeline.period:
            raise DataError(
                "The forecasts and the returns have different frequencies. Compound the returns "
                "with --frequency, or give one forecast for each return, of that period alone: a "
                "month's forecast on each of its days must be divided by their number."
            )
    try:
        rows = matching_rows(own, timeline, "forecasts", settings.shift_estimates)
    except DataError:
        if not allocating:
            raise
        rows = np.r_[np.full(len(panel), -1), len(table) - 1]
        if own.dated or len(table) > 1:
            warn(
                "The forecasts cannot be lined up with the returns, so their last row is taken to "
                f"be for {timeline.next_period}. Date both to have that checked."
            )
    panel = replace(panel, forecasts=taken(table.to_numpy(float), rows))
    if given.features is None:
        return panel
    logger.info("The forecasts' further columns serve as features: %s.", quoted(given.features))
    return _with_features(panel, timeline, given.features, settings.shift_estimates, allocating)


def _note_coverage(panel: Panel, cash: str | None, benchmarked: bool) -> None:
    known = pd.notna(np.asarray(panel.forecasts))
    if not known.any():
        raise DataError(
            "No forecast is dated as any return is. A forecast dated t is for the return dated t: "
            "check the two files' dates, and --start and --end."
        )
    logger.info(
        "Forecasts cover %d of the %d dates with returns.", known[:-1].any(1).sum(), len(panel)
    )
    if never := [name for name in panel.names(~known.any(0)) if name != cash]:
        fate = "held at their benchmark weight" if benchmarked else "not bought"
        warn(f"There is never a forecast for {quoted(never)}, so they are {fate}.")


def _with_features(
    panel: Panel, timeline: Timeline, table: pd.DataFrame, shift: bool, allocating: bool
) -> Panel:
    reserved = BUILT_IN if allocating else (*BUILT_IN, *panel.features)
    if taken_names := [name for name in table if name in reserved]:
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
    if not allocating:  # which asks only what the model makes of the next period's
        _note_gaps(features, panel)
    return replace(panel, features={**panel.features, **features})


def _note_gaps(features: dict[str, np.ndarray], panel: Panel) -> None:
    known = np.any([~np.isnan(values) for values in features.values()], axis=0)
    if not known.any():
        raise DataError("No feature is dated as any return is. Check the two files' dates.")
    if (absent := ~known[:-1].any(1)).any():
        warn(
            f"{absent.sum()} of the {len(panel)} dates have no features, from "
            f"{panel.when(int(absent.argmax()))}. Every asset counts as typical on them."
        )
    if (never := ~known.any(0)).any():
        warn(f"{quoted(panel.names(never))} have no features, and count as typical.")
    for name, values in features.items():
        if is_positive(values) and (strays := values <= 0).any():
            warn(
                f"The feature {name!r} is positive but for {strays.sum()} values, of "
                f"{quoted(panel.names(strays.any(0)))}, which count as missing."
            )
