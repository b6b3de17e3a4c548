"""Put rows in order of time, learn their frequency, and later compound and cut them."""

import datetime as dt
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import as_text, written_date
from diffxi.data.reader.model import Panel
from diffxi.data.reader.request import Request, shown


class Frequency(NamedTuple):
    name: str
    per_year: float | None
    days: float = 0.0  # the usual gap
    code: str = ""  # pandas' name for the period


DAILY = Frequency("daily", 252.0, 1, "D")
FREQUENCIES = {
    each.name: each
    for each in (
        Frequency("weekly", 52.0, 7, "W-FRI"),
        Frequency("fortnightly", 26.0, 14),
        Frequency("monthly", 12.0, 30.4, "M"),
        Frequency("quarterly", 4.0, 91.3, "Q"),
        Frequency("half-yearly", 2.0, 182.6),
        Frequency("yearly", 1.0, 365.25, "Y"),
    )
}
_LONGEST_HOLIDAY = 12  # days; China's New Year closes its markets for up to eleven


def oldest_first(panel: Panel, request: Request) -> Panel:
    """Rows in order of date, without those at either end that hold nothing."""
    if np.isnan(panel.values).all():
        raise request.refusal("every value is missing. Export it again with the values.")
    if panel.dates is None:
        return without_empty_ends(panel)
    written = panel
    if not panel.dates.is_monotonic_increasing:
        panel = panel.rows(np.argsort(panel.dates.to_numpy(), kind="stable"))
    _refuse_repeats(panel, request)
    _refuse_misplaced_dates(written, panel, request)
    return without_empty_ends(panel)


def _refuse_repeats(panel: Panel, request: Request) -> None:
    if (repeated := _gaps(panel) == 0).any():
        at = int(repeated.argmax())
        raise request.refusal(
            f"{panel.when(at)} appears twice, in rows {panel.numbers[at]} and "
            f"{panel.numbers[at + 1]}. Remove one, or correct its date."
        )


def _refuse_misplaced_dates(written: Panel, ordered: Panel, request: Request) -> None:
    """Rows out of order that leave gaps once sorted were misdated rather than shuffled."""
    steps = _gaps(written)
    backward = steps < 0 if 2 * (steps < 0).sum() < len(steps) else steps > 0
    if backward.any() and _uneven(ordered, infer_frequency(ordered)).any():
        at = int(backward.argmax())
        raise request.refusal(
            f"{written.when(at)} in row {written.numbers[at]} is followed by "
            f"{written.when(at + 1)}, and sorting leaves gaps. Look for a mistyped date, or days "
            "and months that a spreadsheet swapped. If the dates are right, sort the rows."
        )


def one_row_a_period(panel: Panel, request: Request) -> Panel:
    """Join rows that differ only because markets end a week or a month on different days."""
    held = ~np.isnan(panel.values)
    if panel.dates is None or held.all():
        return panel
    fullest = held[:, held.sum(axis=0).argmax()]
    if fullest.all() or not (code := infer_frequency(panel.rows(fullest)).code):
        return panel
    periods = panel.dates.to_period(code)
    groups = pd.DataFrame(panel.values).groupby(periods)
    if periods.is_unique or groups.count().to_numpy().max() > 1:
        return panel
    at = int(periods.duplicated().argmax())
    request.warn(
        f"joined rows that date one period differently for different assets, such as "
        f"{panel.when(at - 1)} and {panel.when(at)}."
    )
    marked = None if panel.marked is None else pd.DataFrame(panel.marked).groupby(periods).any()
    return replace(
        panel.rows(~periods.duplicated(keep="last")),
        values=groups.first().to_numpy(),
        marked=None if marked is None else marked.to_numpy(),
    )


def without_empty_ends(panel: Panel) -> Panel:
    held = np.flatnonzero(~np.isnan(panel.values).all(axis=1))
    return panel.rows(slice(held[0], held[-1] + 1) if len(held) else slice(0))


def _gaps(panel: Panel) -> np.ndarray:
    """Days from each dated row to the next."""
    return np.diff(np.asarray(panel.dates)) / np.timedelta64(1, "D")


def _uneven(panel: Panel, frequency: Frequency) -> np.ndarray:
    gaps = _gaps(panel)
    longest = _LONGEST_HOLIDAY if frequency.days <= 4 else 1.6 * frequency.days
    return (gaps > longest) | (gaps < 0.7 * frequency.days - 2)


def infer_frequency(panel: Panel) -> Frequency:
    if panel.dates is None or len(panel.dates) < 2:
        return Frequency("undated" if panel.dates is None else "one date", None)
    gap = float(np.quantile(_gaps(panel), 0.5, method="lower"))
    if gap < 0.9:
        return Frequency("intraday", None, gap)
    if gap == 1 or (gap <= 4 and len(panel.dates) < 6):
        held = panel.dates[~np.isnan(panel.values).all(axis=1)]
        weekdays = np.bincount(held.day_of_week, minlength=7)
        every_day = weekdays.min() >= weekdays.max() / 2
        return DAILY._replace(per_year=365.0) if every_day else DAILY
    near = (each for each in FREQUENCIES.values() if abs(gap - each.days) <= 0.15 * each.days)
    return next(near, Frequency("irregular", None, gap))


def without_closed_days(panel: Panel, frequency: Frequency, prices: bool) -> Panel:
    """Drop the blank rows that a daily export gives weekends and, among prices, holidays."""
    empty = np.isnan(panel.values).all(axis=1)
    if frequency.name != "daily" or panel.dates is None or not empty.any():
        return panel
    if not prices:
        return panel.rows(~(empty & (panel.dates.day_of_week >= 5) & (frequency.per_year != 365)))
    stretch = np.cumsum(~empty)
    return panel.rows(~empty | (np.bincount(stretch)[stretch] > _LONGEST_HOLIDAY))


def warn_of_gaps(panel: Panel, frequency: Frequency, prices: bool, request: Request) -> None:
    if panel.dates is None or frequency.name == "one date":
        return
    if frequency.per_year is None:
        if request.periods_per_year is None and request.frequency is None:
            request.warn(
                f"the dates are {frequency.name}, so there are no yearly figures unless "
                f"{request.option('periods_per_year')} is given."
            )
        return
    if (uneven := _uneven(panel, frequency)).any():
        at = int(uneven.argmax())
        request.warn(
            f"the dates are {frequency.name}, but {panel.when(at)} is followed by "
            f"{panel.when(at + 1)} ({uneven.sum()} such in all)."
            + (" The return between them counts as one period." if prices else "")
        )


def coarsen(
    panel: Panel, given: Frequency, prices: bool, request: Request
) -> tuple[Panel, Frequency]:
    """Returns compounded, or the last prices, for each whole period of `request.frequency`."""
    if request.frequency in (None, given.name):
        return panel, given
    target = FREQUENCIES[str(request.frequency)]
    if panel.dates is None or given.days > target.days:
        raise request.refusal(
            f"its rows are {given.name}, so they cannot be compounded to {target.name}. Leave out "
            f"{request.option('frequency')}; {request.option('periods_per_year')} says how long "
            "a row is."
        )
    every_day = given.per_year == 365
    periods = panel.dates.to_period("W-SUN" if every_day and target.days == 7 else target.code)
    frame = pd.DataFrame(panel.values)
    if prices:
        coarse = frame.groupby(periods).last()
        coarse = coarse.reindex(pd.period_range(periods[0], periods[-1]))
    else:
        holes = frame.isna()
        if given.name == "daily":  # a day without any return is a holiday
            holes[holes.all(axis=1)] = False
        coarse = (1 + frame).groupby(periods).prod(min_count=1) - 1
        coarse = coarse.mask(holes.groupby(periods).any())
    ends = pd.DatetimeIndex(pd.PeriodIndex(coarse.index).end_time.normalize(), name="date")
    whole = np.ones(len(ends), bool)
    whole[0] = prices or not _has_room(periods[0].start_time, panel.dates[0], given, opening=True)
    whole[-1] &= not _has_room(panel.dates[-1], ends[-1], given, opening=False)
    if not whole.all():
        partial = " and ".join(str(end.date()) for end in ends[~whole])
        request.warn(f"left out the incomplete {target.name} period ending {partial}.")
    panel = replace(
        panel, values=coarse.to_numpy(), dates=ends, numbers=np.arange(len(ends)), marked=None
    )
    return panel.rows(whole), target._replace(name=f"{given.name} compounded to {target.name}")


def _has_room(before: pd.Timestamp, after: pd.Timestamp, given: Frequency, opening: bool) -> bool:
    """Whether rows are absent between the edge of a period and the data, a holiday apart."""
    if given.days > 1:
        # A month may be dated by its first day or by its last.
        slack = 1 if given.days > 20 else 0
        return (after - before).days >= given.days + slack * (2 if opening else 1)
    if given.per_year == 365:
        return (after - before).days > 0
    shift = dt.timedelta(days=0 if opening else 1)
    return bool(np.busday_count(before.date() + shift, after.date() + shift) > 1)


def within_range(panel: Panel, request: Request) -> Panel:
    if request.start is None and request.end is None:
        return panel
    both = f"{request.option('start')} and {request.option('end')}"
    if panel.dates is None:
        raise request.refusal(f"it has no dates. Leave out {both}.")
    days = panel.dates.normalize()
    chosen = np.ones(len(days), bool)
    if request.start is not None:
        chosen &= days >= _span("start", request).start_time
    if request.end is not None:
        chosen &= days <= _span("end", request).end_time
    if len(days) and not chosen.any():
        raise request.refusal(
            f"its returns run from {panel.when(0)} to {panel.when(-1)}, and none lies between "
            f"{both}. Widen the range."
        )
    return panel.rows(chosen)


def _span(name: str, request: Request) -> pd.Period:
    """The year, quarter, month or day that an option names."""
    text = as_text(getattr(request, name))
    readings = date.readings if (date := written_date(text)) else {}
    reading = readings.get("any") or readings.get(str(request.date_order))
    if reading is None and len(set(readings.values())) == 1:
        reading = next(iter(readings.values()))
    if reading is None or reading.year < 100:
        raise request.refusal(
            f"{request.option(name)} is {shown(text)}. Write it as YYYY, YYYY-MM or YYYY-MM-DD."
        )
    unit = "Y" if re.fullmatch(r"\d{4}", text) else "Q" if "q" in text.lower() else "M"
    day = dt.date(reading.year, reading.month, reading.day or 1)
    return pd.Period(day, "D" if reading.day else unit)
