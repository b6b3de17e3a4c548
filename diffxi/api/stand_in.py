"""What stands in for the returns where `allocate` is given none."""

from dataclasses import replace

import pandas as pd

from diffxi.data import Forecasts, Parsed
from diffxi.data.matching import Timeline, matching_rows
from diffxi.data.panel import Panel
from diffxi.storage.learned import LearnedXi

_ROWS = 3  # enough to show how long a period is


def stand_in(
    learned: LearnedXi, forecasts: Forecasts | None, shift: bool
) -> tuple[Parsed[pd.DataFrame], Timeline]:
    """Periods that lead up to the stored one, or to that of the last forecasts.

    Every stored asset trades in them. Cash earns its stored estimate, and the others nothing.
    """
    origin, per_year = learned.origin, learned.origin.periods_per_year
    last = pd.Timestamp(origin.last_date).tz_localize(None) if origin.last_date else None
    timeline = Timeline(pd.RangeIndex(_ROWS), stands_for=origin.next_period)
    if forecasts is None and last and per_year and per_year < 400:
        timeline = replace(timeline, labels=_dates(last, per_year, 0))
    elif forecasts is not None:
        if not origin.forecast_days:
            learned.require_period(forecasts.periods_per_year)
        per_year, own = per_year or forecasts.periods_per_year, Timeline(forecasts.values.index)
        if own.dated and per_year and per_year < 400 and not origin.forecast_days:
            timeline = _before_last_row(own, last, per_year, shift)
        when = Panel.of(forecasts.values).when(-1)
        timeline = replace(timeline, stands_for=f"the period after {when}" if shift else when)
    returns = pd.DataFrame(0.0, timeline.labels, learned.assets)
    if (cash := learned.mandate.cash) and cash in returns and learned.next_estimate is not None:
        returns[cash] = learned.next_estimate[cash]
    return Parsed(returns, "fractions", origin.periods_per_year, "undated", ""), timeline


def _before_last_row(
    table: Timeline, last: pd.Timestamp | None, per_year: float, shift: bool
) -> Timeline:
    """Periods on training's calendar, which ended on `last`, such that the last row is next."""
    row, date = Timeline(table.labels[-1:]), table.dates[-1]
    candidates = []
    if last and not shift and (table.dates > last).sum() == 1:
        candidates.append(Timeline(_dates(last, per_year, 0)).resumed_by(row, "forecasts"))
    anchor = last if last and per_year < 100 else date
    near = round((date - anchor).days / (365.25 if per_year < 20 else 364) * per_year)
    candidates += [Timeline(_dates(anchor, per_year, near - k)) for k in range(-1, 4)]
    fits = (each for each in candidates if matching_rows(row, each, "", shift)[-1] == 0)
    return next(fits, Timeline(pd.RangeIndex(_ROWS)))


def _dates(anchor: pd.Timestamp, per_year: float, later: int) -> pd.DatetimeIndex:
    """The dates of the periods up to the one that is so many `later` than the anchor's."""
    step: pd.offsets.BaseOffset = pd.offsets.Day(round(364 / per_year))
    if per_year < 20:
        step = pd.DateOffset(months=round(12 / per_year))
    elif 100 <= per_year < 300:
        step = pd.offsets.BDay()
    return pd.DatetimeIndex([anchor + k * step for k in range(later + 1 - _ROWS, later + 1)])
