"""Put rows in order of time, learn how they are spaced, and cut them to a range."""

import datetime as dt
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import as_text, written_date
from diffxi.data.reader.request import OF_FORECASTS, ReadRequest, shown
from diffxi.data.reader.stages import ValueTable


class Spacing(NamedTuple):
    name: str
    per_year: float | None
    days: float = 0.0  # the usual gap
    code: str = ""  # pandas' name for the period


DAILY = Spacing("daily", 252.0, 1, "D")
SPACINGS = {
    each.name: each
    for each in (
        Spacing("weekly", 52.0, 7, "W-FRI"),
        Spacing("fortnightly", 26.0, 14),
        Spacing("monthly", 12.0, 30.4, "M"),
        Spacing("quarterly", 4.0, 91.3, "Q"),
        Spacing("half-yearly", 2.0, 182.6),
        Spacing("yearly", 1.0, 365.25, "Y"),
    )
}
_TRADING_DAYS = {6: 302.0, 7: 365.0}  # a year, by those in a week
_LONGEST_WEEKEND = 5  # days by which two markets may close one period apart
LONGEST_HOLIDAY = 12  # days; China's New Year closes its markets for up to eleven


def oldest_first(table: ValueTable, request: ReadRequest) -> ValueTable:
    """Rows in order of date, without those at either end that hold nothing."""
    if np.isnan(table.values).all():
        raise request.refusal("every value is missing. Export it again with the values.")
    if table.dates is None:
        return without_empty_ends(table)
    written = table
    if not table.dates.is_monotonic_increasing:
        table = table.rows(np.argsort(table.dates.to_numpy(), kind="stable"))
    _refuse_repeats(table, request)
    _refuse_misplaced_dates(written, table, request)
    if request.of_returns:
        request.last_date = table.when(-1)
    return without_empty_ends(table)


def _refuse_repeats(table: ValueTable, request: ReadRequest) -> None:
    if (repeated := _gaps(table) == 0).any():
        at = int(repeated.argmax())
        remedy = "Remove one, or correct its date."
        if 3 * repeated.sum() > len(repeated) > 5:
            remedy = "If each row is one asset's, add a column of names, headed 'asset'."
        raise request.refusal(
            f"{table.when(at)} appears twice, in rows {table.lines[at]} and "
            f"{table.lines[at + 1]}. {remedy}"
        )


def _refuse_misplaced_dates(written: ValueTable, ordered: ValueTable, request: ReadRequest) -> None:
    """Rows out of order that leave gaps once sorted were misdated rather than shuffled."""
    steps = _gaps(written)
    backward = steps < 0 if 2 * (steps < 0).sum() < len(steps) else steps > 0
    if backward.any() and _uneven(ordered, infer_spacing(ordered)).any():
        at = int(backward.argmax())
        raise request.refusal(
            f"{written.when(at)} in row {written.lines[at]} is followed by "
            f"{written.when(at + 1)}, and sorting leaves gaps. Look for a mistyped date, or days "
            "and months that a spreadsheet swapped. If the dates are right, sort the rows."
        )


def one_row_a_period(table: ValueTable, request: ReadRequest) -> ValueTable:
    """Join rows that differ only because markets end a week or a month on different days."""
    held = ~np.isnan(table.values)
    if table.dates is None or held.all():
        return table
    fullest = held[:, held.sum(axis=0).argmax()]
    if fullest.all() or not (code := infer_spacing(table.rows(fullest)).code):
        return table
    periods = table.dates.to_period(code)
    groups = pd.DataFrame(table.values).groupby(periods)
    if periods.is_unique or groups.count().to_numpy().max() > 1:
        return table
    # A blank row must not lend its date to the values before it.
    is_filled = held.any(axis=1)
    dating = np.flatnonzero(is_filled | ~periods.isin(periods[is_filled]))
    if (repeats := periods[is_filled].duplicated()).any():
        at = int(repeats.argmax())
        first, second = np.flatnonzero(is_filled)[[at - 1, at]]
        ends = pd.Series(table.dates[is_filled]).groupby(periods[is_filled]).agg(["min", "max"])
        is_staggered = (ends["max"] - ends["min"]).max().days > _LONGEST_WEEKEND
        if is_staggered and request.subject is OF_FORECASTS and "dated" not in request.choices:
            problem = (
                "each asset has its own date within a period, as when rows are dated when made"
            )
            raise request.undecided(problem, "dated", ["made", "before"])
        request.warn(
            f"joined rows that date one period differently for different assets, such as "
            f"{table.when(first)} and {table.when(second)}."
        )
    else:
        request.warn("left out the blank rows between its periods.")
    marked = None if table.marked is None else pd.DataFrame(table.marked).groupby(periods).any()
    return replace(
        table.rows(dating[~periods[dating].duplicated(keep="last")]),
        values=groups.first().to_numpy(),
        marked=None if marked is None else marked.to_numpy(),
    )


def without_empty_ends(table: ValueTable) -> ValueTable:
    held = np.flatnonzero(~np.isnan(table.values).all(axis=1))
    return table.rows(slice(held[0], held[-1] + 1) if len(held) else slice(0))


def _gaps(table: ValueTable) -> np.ndarray:
    """Days from each dated row to the next."""
    return np.diff(np.asarray(table.dates)) / np.timedelta64(1, "D")


def _uneven(table: ValueTable, spacing: Spacing) -> np.ndarray:
    gaps = _gaps(table)
    longest = LONGEST_HOLIDAY if spacing.days <= 4 else 1.6 * spacing.days
    return (gaps > longest) | (gaps < 0.7 * spacing.days - 2)


def infer_spacing(table: ValueTable) -> Spacing:
    if table.dates is None or len(table.dates) < 2:
        return Spacing("undated" if table.dates is None else "one date", None)
    gap = float(np.quantile(_gaps(table), 0.5, method="lower"))
    if gap < 0.9:
        return Spacing("intraday", None, gap)
    if gap == 1 or (gap <= 4 and len(table.dates) < 6):
        held = table.dates[~np.isnan(table.values).all(axis=1)]
        weekdays = np.bincount(held.day_of_week, minlength=7)
        open_days = int((weekdays >= weekdays.max() / 2).sum())
        return DAILY._replace(per_year=_TRADING_DAYS.get(open_days, DAILY.per_year))
    near = (each for each in SPACINGS.values() if abs(gap - each.days) <= 0.15 * each.days)
    return next(near, Spacing("irregular", None, gap))


def warn_of_gaps(table: ValueTable, spacing: Spacing, prices: bool, request: ReadRequest) -> None:
    if table.dates is None or spacing.name == "one date":
        return
    if spacing.per_year is None:
        if request.periods_per_year is None and request.frequency is None:
            request.warn(
                f"the dates are {spacing.name}, so there are no yearly figures unless "
                f"{request.option('periods_per_year')} is given."
            )
        return
    if (uneven := _uneven(table, spacing)).any():
        at = int(uneven.argmax())
        request.warn(
            f"the dates are {spacing.name}, but {table.when(at)} is followed by "
            f"{table.when(at + 1)} ({uneven.sum()} such in all)."
            + (" The return between them counts as one period." if prices else "")
        )


def within_range(table: ValueTable, request: ReadRequest) -> ValueTable:
    if request.start is None and request.end is None:
        return table
    both = f"{request.option('start')} and {request.option('end')}"
    if table.dates is None:
        raise request.refusal(f"it has no dates. Leave out {both}.")
    days = table.dates.normalize()
    chosen = np.ones(len(days), bool)
    if request.start is not None:
        chosen &= days >= _span("start", request).start_time
    if request.end is not None:
        chosen &= days <= _span("end", request).end_time
    if len(days) and not chosen.any():
        raise request.refusal(
            f"its returns run from {table.when(0)} to {table.when(-1)}, and none lies between "
            f"{both}. Widen the range."
        )
    return table.rows(chosen)


def _span(name: str, request: ReadRequest) -> pd.Period:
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
