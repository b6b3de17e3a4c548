"""Forecasts and their features on a panel's rows, whatever their frequency."""

import logging
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffxi.api.settings import ProblemSettings
from diffxi.data import Forecasts
from diffxi.data.dating import Alignment
from diffxi.data.matching import Timeline, by_name, taken
from diffxi.data.panel import Panel
from diffxi.data.spans import DAY, months_in, spacing
from diffxi.data.warnings import warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.models.features import BUILT_IN, is_positive
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Signals(Forecasts):
    """Signals, which stand as forecasts of 0 until their blend is known."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # each dates × assets

    @classmethod
    def of(cls, long: pd.DataFrame) -> "Signals":
        tables = _wide(long)
        known = pd.concat(tables).notna().groupby(level=1).any()
        return cls(known.where(known).astype(float) * 0, "signals", None, "", "", tables=tables)


def _wide(long: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each column as dates × assets, or as one row if there are no dates."""
    if isinstance(long.index, pd.MultiIndex):
        return {str(name): column.unstack() for name, column in long.items()}
    return {str(name): pd.DataFrame([column], [0]) for name, column in long.items()}


class Cadence(NamedTuple):
    horizon: float = 1.0  # the periods that each forecast is for
    days: int | None = None  # between forecasts, if they are less frequent than the returns
    year: float | None = None  # in periods, if the forecasts are yearly rates

    @classmethod
    def of(
        cls,
        given: Forecasts | None,
        panel: Panel,
        timeline: Timeline,
        settings: ProblemSettings,
        learned: LearnedXi | None,
    ) -> "Cadence":
        found = cls(learned.mandate.horizon, learned.origin.forecast_days) if learned else cls()
        own = timeline_of(given) if given else None
        if own and own.dated and timeline.dated and min(len(own.labels), len(panel)) > 2:
            if own.period == timeline.period:
                found = found._replace(days=None)
            elif (gap := spacing(own.dates)) < spacing(timeline.dates):
                raise DataError(
                    "The forecasts and the returns have different frequencies, and the forecasts "
                    "are the more frequent. Give one for each return, or more frequent returns."
                )
            elif not found.days or abs(gap.days / found.days - 1) > 0.2:
                found = cls(_periods_in(gap, panel, timeline), gap.days)
        year = (
            _stated_year(settings, panel, learned) if given or settings.views is not None else None
        )
        if settings.views is not None and not learned:  # a yearly view has a year to repay a trade
            found = found._replace(horizon=year or 1.0)
        return found._replace(horizon=settings.horizon or found.horizon, year=year)

    def rows(self, table: Timeline, alignment: Alignment, file: str) -> np.ndarray:
        """The row of a table of forecasts for each period, as in `Alignment.rows`."""
        is_frequent = (
            table.dated and len(table.labels) > 2 and table.period == alignment.timeline.period
        )
        if not (self.days and table.dated) or is_frequent:
            return alignment.rows(table, file)
        gap = spacing(table.dates) if len(table.labels) > 2 else self.days * DAY
        return alignment.rows(table, file, lasting=gap)


def _stated_year(
    settings: ProblemSettings, panel: Panel, learned: LearnedXi | None
) -> float | None:
    """The periods in a year, if the estimates are said to be yearly."""
    if settings.estimates_per != "year" or settings.signals is not None:
        return None
    if not (year := (learned and learned.origin.periods_per_year) or panel.periods_per_year):
        raise InputError(
            "--estimates-per year needs the length of a period. Give --periods-per-year."
        )
    return year


def _periods_in(gap: pd.Timedelta, panel: Panel, timeline: Timeline) -> float:
    """A month has 21 working days, and a week 5."""
    if (months := months_in(gap)) and panel.periods_per_year:
        return panel.periods_per_year * months / 12
    dates = timeline.dates
    whole = dates[dates + gap <= dates[-1]]
    counts = dates.searchsorted(whole + gap) - np.arange(len(whole))
    return float(np.median(counts)) if len(whole) else gap / spacing(dates)


def timeline_of(forecasts: Forecasts) -> Timeline:
    """Without any dated blank row, as for a holiday, which must not pass for the next period's."""
    own = Timeline.of(forecasts.values)
    return Timeline(forecasts.values.dropna(how="all").index) if own.dated else own


def with_forecasts(
    panel: Panel, alignment: Alignment, given: Forecasts, cadence: Cadence, quiet: bool
) -> Panel:
    """The panel with the forecast in force on each row, for that one period.

    With `quiet`, forecasts of other assets are expected.
    """
    table, own = by_name(given.values, panel.assets, "the forecasts", quiet), timeline_of(given)
    table, file = table.loc[own.labels], "signals" if isinstance(given, Signals) else "estimates"
    if alignment.is_live and len(table) == 1 and not (own.dated and alignment.timeline.dated):
        rows = np.r_[np.full(len(panel), -1), 0]
    else:
        rows = cadence.rows(own, alignment, file)
    if cadence.days:
        logger.info("Each forecast is for %.3g periods.", cadence.horizon)

    is_alone = isinstance(given, Signals) and len(given.tables) == 1

    def on_rows(values: pd.DataFrame, column: str | None = None) -> np.ndarray:
        found = taken(values.reindex(table.index, columns=table.columns).to_numpy(float), rows)
        alignment.require_honest(
            file, pd.DataFrame(found, columns=panel.assets), column, is_alone=is_alone
        )
        return found

    renewed = (rows >= 0) & (np.diff(rows, prepend=-1) != 0)
    panel = replace(
        panel, forecasts=on_rows(table) / (cadence.year or cadence.horizon), renewed=renewed
    )
    if isinstance(given, Signals):
        return replace(panel, signals={k: on_rows(x, k) for k, x in given.tables.items()})
    if given.features is None:
        return panel
    logger.info("The forecasts' further columns serve as features: %s.", quoted(given.features))
    wide = _wide(given.features)
    if isinstance(given.features.index, pd.MultiIndex):
        wide = {name: each.reindex(table.index) for name, each in wide.items()}
    return _with_features(panel, alignment, file, wide, rows)


def note_coverage(panel: Panel, cash: str | None, benchmarked: bool) -> None:
    known = pd.notna(np.asarray(panel.forecasts))
    if not known.any():
        raise DataError(
            "No forecast applies to any period of the returns. Check the two files' dates, and "
            "--start and --end."
        )
    logger.info(
        "Forecasts cover %d of the %d dates with returns.", known[:-1].any(1).sum(), len(panel)
    )
    if never := [name for name in panel.names(~known.any(0)) if name != cash]:
        fate = "held at their benchmark weight" if benchmarked else "not bought"
        warn(f"There is never a forecast for {quoted(never)}, so they are {fate}.")


def with_features(panel: Panel, alignment: Alignment, table: pd.DataFrame) -> Panel:
    """The panel with each asset's last known value of each feature, on each row."""
    wide, rows = {k: x.ffill() for k, x in _wide(table).items()}, np.zeros(len(panel) + 1, int)
    if isinstance(table.index, pd.MultiIndex):
        rows = alignment.rows(Timeline(next(iter(wide.values())).index), "features", lasting=True)
    return _with_features(panel, alignment, "features", wide, rows)


def _with_features(
    panel: Panel, alignment: Alignment, file: str, wide: dict[str, pd.DataFrame], rows: np.ndarray
) -> Panel:
    reserved = BUILT_IN if alignment.is_live else (*BUILT_IN, *panel.features)
    if taken_names := [name for name in wide if name in reserved]:
        raise DataError(f"There is already a feature called {quoted(taken_names)}. Rename it.")
    assets = by_name(next(iter(wide.values())), panel.assets, "the features", quiet=True).columns
    features = {k: taken(x.reindex(columns=assets).to_numpy(float), rows) for k, x in wide.items()}
    forecasts = None if panel.forecasts is None else pd.DataFrame(panel.forecasts, columns=assets)
    for name, values in features.items():
        table, is_alone = (
            pd.DataFrame(values, columns=assets),
            len(wide) == 1 and file == "features",
        )
        alignment.require_honest(file, table, name, forecasts, is_alone=is_alone)
    if not alignment.is_live:  # an allocation asks only what the model makes of the next period's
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
