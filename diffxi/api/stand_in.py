"""What stands in for the returns where `allocate` is given none."""

from dataclasses import replace

import pandas as pd

from diffxi.api.settings import ProblemSettings
from diffxi.data import Forecasts, Parsed
from diffxi.data.dating import BEFORE, MADE, Alignment
from diffxi.data.matching import Timeline
from diffxi.data.panel import Panel
from diffxi.errors import InputError
from diffxi.storage.learned import LearnedXi

_ROWS = 3  # enough to show how long a period is


def stand_in(
    learned: LearnedXi,
    forecasts: Forecasts | None,
    settings: ProblemSettings,
    as_of: pd.Timestamp | None,
) -> tuple[Parsed[pd.DataFrame], Timeline]:
    """Periods that lead up to that of `as_of`, or else of the last forecasts, or the stored one.

    Every stored asset trades in them. Cash earns its stored estimate, and the others nothing.
    """
    origin, per_year = learned.origin, learned.origin.periods_per_year
    last = pd.Timestamp(origin.last_date).tz_localize(None) if origin.last_date else None
    timeline = Timeline(pd.RangeIndex(_ROWS), stands_for=origin.next_period)
    dating = settings.choices.get(
        "estimates.dated" if settings.signals is None else "signals.dated"
    )
    if forecasts is not None and not origin.forecast_days:
        learned.require_period(forecasts.periods_per_year)
        per_year = per_year or forecasts.periods_per_year
    has_calendar = bool(per_year and per_year < 400)
    if as_of is not None:
        if not (last and per_year and has_calendar):
            raise InputError("This Ξ has no calendar of its own, so --as-of needs the returns too.")
        timeline = _before_last_row(Timeline(pd.DatetimeIndex([as_of])), last, per_year, BEFORE)
        timeline = replace(timeline, stands_for=timeline.upcoming)
    elif forecasts is not None:
        own, when = Timeline(forecasts.values.index), Panel.of(forecasts.values).when(-1)
        if own.dated and per_year and has_calendar and not origin.forecast_days:
            timeline = _before_last_row(own, last, per_year, dating)
        timeline = replace(
            timeline, stands_for=f"the period after {when}" if dating == MADE else when
        )
    elif last and per_year and has_calendar:
        timeline = replace(timeline, labels=_dates(last, per_year, 0))
    returns = pd.DataFrame(0.0, timeline.labels, learned.assets)
    if (cash := learned.mandate.cash) and cash in returns and learned.next_estimate is not None:
        returns[cash] = learned.next_estimate[cash]
    return Parsed(returns, "fractions", origin.periods_per_year, "undated", ""), timeline


def _before_last_row(
    table: Timeline, last: pd.Timestamp | None, per_year: float, dating: str | None
) -> Timeline:
    """Periods on training's calendar, which ended on `last`, such that the last row is next."""
    row, date = Timeline(table.labels[-1:]), table.dates[-1]
    candidates = []
    if last and dating != MADE and (table.dates > last).sum() == 1:
        candidates.append(Timeline(_dates(last, per_year, 0)).resumed_by(row))
    anchor = last if last and per_year < 100 else date
    near = round((date - anchor).days / (365.25 if per_year < 20 else 364) * per_year)
    candidates += [Timeline(_dates(anchor, per_year, near - k)) for k in range(-1, 4)]
    choices = {"estimates.dated": dating} if dating else {}
    for each in candidates:
        if (
            Alignment(pd.DataFrame(), each, choices).rows(table, "estimates")[-1]
            == len(table.labels) - 1
        ):
            return each
    return Timeline(pd.RangeIndex(_ROWS))


def _dates(anchor: pd.Timestamp, per_year: float, later: int) -> pd.DatetimeIndex:
    """The dates of the periods up to the one that is so many `later` than the anchor's."""
    step: pd.offsets.BaseOffset = pd.offsets.Day(round(364 / per_year))
    if per_year < 20:
        step = pd.DateOffset(months=round(12 / per_year))
    elif 100 <= per_year < 300:
        step = pd.offsets.BDay()
    return pd.DatetimeIndex([anchor + k * step for k in range(later + 1 - _ROWS, later + 1)])
