"""Forecasts and their features on a panel's rows, whatever their frequency."""

import logging
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffxi.api.settings import ProblemSettings
from diffxi.data import Forecasts
from diffxi.data.matching import (
    Timeline,
    by_name,
    closes_periods,
    matching_rows,
    rows_in_force,
    shown,
    taken,
)
from diffxi.data.panel import Panel
from diffxi.data.spans import DAY, months_in, spacing
from diffxi.data.warnings import warn
from diffxi.errors import DataError, quoted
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
        own = Timeline(given.values.dropna(how="all").index) if given else None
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
        return found._replace(horizon=settings.horizon or found.horizon)

    def rows(self, table: Timeline, timeline: Timeline, what: str, shift: bool) -> np.ndarray:
        """The row of a table of forecasts or features for each period, as in `matching_rows`."""
        is_frequent = table.dated and len(table.labels) > 2 and table.period == timeline.period
        if not (self.days and table.dated and timeline.dated) or is_frequent:
            return matching_rows(table, timeline, what, shift)
        gap = spacing(table.dates) if len(table.labels) > 2 else self.days * DAY
        return rows_in_force(table, gap, timeline, shift)


def _periods_in(gap: pd.Timedelta, panel: Panel, timeline: Timeline) -> float:
    """A month has 21 working days, and a week 5."""
    if (months := months_in(gap)) and panel.periods_per_year:
        return panel.periods_per_year * months / 12
    dates = timeline.dates
    whole = dates[dates + gap <= dates[-1]]
    counts = dates.searchsorted(whole + gap) - np.arange(len(whole))
    return float(np.median(counts)) if len(whole) else gap / spacing(dates)


def with_forecasts(
    panel: Panel,
    timeline: Timeline,
    given: Forecasts,
    settings: ProblemSettings,
    cadence: Cadence,
    learned: LearnedXi | None,
) -> Panel:
    """The panel with the forecast in force on each row, for that one period."""
    table = by_name(given.values, panel.assets, "the forecasts", settings.assets is not None)
    own, shift = Timeline.of(given.values), settings.shift_estimates
    if own.dated and timeline.dated:
        # A blank row, as for a holiday, must not pass for the next period's.
        table = table.dropna(how="all")
        own = Timeline(table.index)
    try:
        rows = cadence.rows(own, timeline, "forecasts", shift)
    except DataError:
        if not learned:
            raise
        rows = np.r_[np.full(len(panel), -1), len(table) - 1]
        if own.dated or len(table) > 1:
            warn(
                "The forecasts cannot be lined up with the returns, so their last row is taken to "
                f"be for {timeline.next_period}. Date both to have that checked."
            )
    if cadence.days and own.dated and timeline.dated and (rows >= 0).any():
        _note_cadence(panel, own, rows, cadence, shift, learned is not None)
    panel = replace(
        panel,
        forecasts=taken(table.to_numpy(float), rows) / cadence.horizon,
        renewed=(rows >= 0) & (np.diff(rows, prepend=-1) != 0),
    )
    if isinstance(given, Signals):
        signals = {
            k: x.reindex(table.index, columns=table.columns) for k, x in given.tables.items()
        }
        return replace(
            panel, signals={k: taken(x.to_numpy(float), rows) for k, x in signals.items()}
        )
    if given.features is None:
        return panel
    logger.info("The forecasts' further columns serve as features: %s.", quoted(given.features))
    return with_features(panel, timeline, given.features, shift, cadence, learned)


def _note_cadence(
    panel: Panel, own: Timeline, rows: np.ndarray, cadence: Cadence, shift: bool, allocating: bool
) -> None:
    assert cadence.days
    logger.info("Each forecast is for %.3g periods.", cadence.horizon)
    if allocating and 0 <= rows[-1] < len(own.labels) - 1:
        warn(
            f"The forecasts of {shown(own.labels[rows[-1]])} are still in force in "
            f"{panel.when(len(panel))}, so the later ones are not used."
        )
    if not (shift or allocating) and closes_periods(own.dates, cadence.days * DAY):
        row = int((rows == rows.max()).argmax())
        warn(
            f"The forecast dated {shown(own.labels[rows[row]])} is taken to be for the time that "
            f"ends then, and to be known before {panel.when(row)}. If yours are dated when made, "
            "pass --shift-estimates."
        )


def note_closing_features(table: pd.DataFrame, timeline: Timeline, cadence: Cadence) -> None:
    """Of features dated at the end of a month or a week, which hold from its first day."""
    if not (cadence.days and timeline.dated and isinstance(table.index, pd.MultiIndex)):
        return
    own = Timeline(table.index.unique(0).sort_values())
    if not own.dated or len(own.labels) < 3 or own.period == timeline.period:
        return
    if closes_periods(own.dates, spacing(own.dates)):
        warn(
            f"The features dated {shown(own.labels[-1])} are taken to be for the time that ends "
            "then, and to be known before it began. If yours are measured over that time, date "
            "each on the first day after it."
        )


def note_coverage(panel: Panel, cash: str | None, benchmarked: bool) -> None:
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


def with_features(
    panel: Panel,
    timeline: Timeline,
    table: pd.DataFrame,
    shift: bool,
    cadence: Cadence,
    learned: LearnedXi | None,
) -> Panel:
    reserved = BUILT_IN if learned else (*BUILT_IN, *panel.features)
    if taken_names := [name for name in table if name in reserved]:
        raise DataError(f"There is already a feature called {quoted(taken_names)}. Rename it.")
    dated = isinstance(table.index, pd.MultiIndex)
    wide = _wide(table)
    first = next(iter(wide.values()))
    assets = by_name(first, panel.assets, "the features", quiet=True).columns
    rows = np.zeros(len(panel) + 1, int)
    if dated:
        rows = cadence.rows(Timeline(first.index), timeline, "features", shift)
    features = {
        k: taken(each.reindex(columns=assets).to_numpy(float), rows) for k, each in wide.items()
    }
    if not learned:  # an allocation asks only what the model makes of the next period's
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
