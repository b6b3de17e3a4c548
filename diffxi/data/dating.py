"""The one rule for dates: a row applies to the first period that begins after it was known."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffxi.data.leaks import Leak, find_leak
from diffxi.data.matching import Timeline, shown
from diffxi.data.reader.request import offer
from diffxi.data.spans import DAY, Spans, months_in, spacing, spans
from diffxi.data.warnings import warn
from diffxi.errors import DataError

BEFORE, MADE, ALWAYS = "before", "made", "always"  # what --read FILE.dated= may say
FORECASTS = ("estimates", "signals")
_NOUNS = {
    "estimates": "forecasts",
    "benchmark": "benchmark's weights",
    "risk-model": "risk model's variances",
    "risk-free": "risk-free rates",
    "cost-bps": "costs",
    "borrow-bps": "borrowing fees",
    "xi": "values of ξ",
} | {name: name for name in ("signals", "features", "volumes", "exposures", "bounds", "sectors")}
_LATE_ROW = 5 * DAY  # by which a holiday may put off the next row of a table
# A table of so many rows shows how it is dated, and is dated by labels if this share of them are.
_TELLING_ROWS, _MOSTLY = 6, 2 / 3
_NEW_YEARS = np.busday_offset(np.arange("1800", "2200", dtype="M8[Y]"), 0, "forward")


def noun(file: str) -> str:
    """What messages call the rows of a file. Any that --read does not know is a rival's."""
    return _NOUNS.get(file, f"weights of {file!r}")


class Reach(NamedTuple):
    """How a dated table stands to the period after the last return."""

    first: pd.Timestamp
    last: pd.Timestamp
    begins: int  # the first row of the returns to which any of its rows applies, up to T + 1
    has_later_rows: bool  # that apply only to later periods
    outlasts: bool  # it has rows that are dated after that period
    periods_late: int  # by which its next row is overdue, to judge by its own spacing


@dataclass
class Alignment:
    """Puts each dated input on the rows of the returns, and refuses one that has seen them.

    Attributes:
        choices: Those of `--read`.
        is_live: Only the next period will be traded, so a table of one date is today's.
        reaches: By file, for those that were matched by date.
        doubts: Warnings of leaks that the user has said are none.
    """

    returns: pd.DataFrame
    timeline: Timeline
    choices: Mapping[str, str] = field(default_factory=dict)
    is_live: bool = False
    reaches: dict[str, Reach] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def dating(self, file: str) -> str | None:
        """What the user has said of when a file's rows were known."""
        shared = None if file in _NOUNS else self.choices.get("rival.dated")
        return self.choices.get(f"{file}.dated", shared)

    def rows(self, table: Timeline, file: str, lasting: bool | pd.Timedelta = False) -> np.ndarray:
        """For each return and then for the next period, (T + 1,): the table's row, or −1 if none.

        Of several rows that apply to one period, the last is taken.

        Args:
            table: Its rows.
            file: What --read calls it.
            lasting: A row holds until another replaces it, or else for so long.
        """
        returns, dating = self.timeline, self.dating(file)
        if table.dated and returns.dated:
            rows = self._by_date(table, file, lasting)
        elif returns.stands_for:
            rows = np.full(len(returns.labels) + 1, len(table.labels) - 1)
        elif table.dated or returns.dated:
            has, lacks = (noun(file), "returns") if table.dated else ("returns", noun(file))
            raise DataError(
                f"The {has} have dates and the {lacks} have none. Date both, or neither."
            )
        else:
            rows = _by_position(table, returns, noun(file), dating == MADE)
        if dating == MADE and not lasting:
            rows[0] = -1  # no return shows when the first period began
        if returns.stands_for:
            rows[:-1] = -1
        return rows

    def _by_date(self, table: Timeline, file: str, lasting: bool | pd.Timedelta) -> np.ndarray:
        returns, dating = self.timeline, self.dating(file)
        if dating != MADE and file not in (*FORECASTS, "risk-free"):
            returns = returns.resumed_by(table)
        periods, dates = spans(returns.dates, returns.resuming), returns.dates_of(table)
        if spacing(returns.dates) >= DAY:
            dates = dates.normalize()
        gap = lasting if isinstance(lasting, pd.Timedelta) else _coarser_gap(table, returns)
        closes = gap is not None and _closes_periods(dates, gap)
        if closes and not dating and file in FORECASTS:
            raise _ambiguous(file, dates[-1], "month" if gap and months_in(gap) else "week")
        if file == "risk-free" or (self.is_live and len(dates) == 1 and file not in FORECASTS):
            dating = dating or BEFORE
        if gap and closes and dating == BEFORE:
            known = _openings(dates, gap)
        else:
            known = _when_known(dates, returns.dates, periods, MADE if closes else dating)
        applies, places = periods.begins.searchsorted(known), periods.places
        if dating == ALWAYS:
            applies[0] = 0
        rows = np.searchsorted(applies, places, "right") - 1
        self.reaches[file] = _reach(dates, applies, periods)
        if isinstance(lasting, pd.Timedelta):
            months = months_in(lasting)
            stops = known + (pd.DateOffset(months=months) if months else lasting)
            stops = stops if closes and dating == BEFORE else stops + _LATE_ROW
            return np.where(periods.begins[places] < stops[rows], rows, -1)
        return rows if lasting else np.where(applies[rows] == places, rows, -1)

    def require_honest(
        self,
        file: str,
        table: pd.DataFrame,
        column: str | None = None,
        forecasts: pd.DataFrame | None = None,
        *,
        is_alone: bool = False,
    ) -> None:
        """Refuse values that have seen the returns which they are used for.

        Args:
            file: What --read calls their file.
            table: A row for each return and perhaps for the next period, by asset.
            column: Their name, if they are a column of a long table.
            forecasts: Those that the values may speak of, laid out as they are.
            is_alone: The file has no other column, so that leaving this one out is no remedy.
        """
        if self.timeline.stands_for or len(table) < len(self.returns):
            return
        values, beside = (
            x if x is None else x.reindex(columns=self.returns.columns).to_numpy(float)
            for x in (table, forecasts)
        )
        if not (leak := find_leak(np.asarray(values), self.returns.to_numpy(), beside)):
            return
        subject = f"The {noun(file)}" if column is None else f"The values of {column!r}"
        dates = [shown(self.returns.index[row]) for row in leak.rows or ()]
        when = f", most clearly from {' to '.join(dates)}" if dates else ""
        finding = f"{subject} {leak.evidence}{when}, so they seem to know the future."
        if self.dating(file) != BEFORE or leak.is_certain:
            raise DataError(f"{finding} {self._remedy(file, leak, None if is_alone else column)}")
        warn(doubt := f"{finding} They were used, since {offer(file, 'dated', BEFORE)} was given.")
        self.doubts.append(doubt)

    def _remedy(self, file: str, leak: Leak, column: str | None) -> str:
        steps = [f"Leave that column out with {offer(file, 'skip', column)}."] if column else []
        if self.dating(file) != MADE and not leak.periods_ahead:
            made = offer(file, "dated", MADE)
            steps += [f"If each row was made at the end of its date, say so with {made}."]
        if not leak.is_certain and self.dating(file) != MADE:
            before = offer(file, "dated", BEFORE)
            steps += [f"If it was truly known before its period began, use {before}."]
        return " ".join(steps) or "Date each row by the day on which it became known."


def _when_known(
    dates: pd.DatetimeIndex, labels: pd.DatetimeIndex, periods: Spans, dating: str | None
) -> pd.DatetimeIndex:
    """The end of each row's date or, for one that stands for a period, that period's beginning."""
    is_intraday = spacing(labels) < DAY
    passed = dates if is_intraday else dates + DAY
    own = periods.begins.searchsorted(passed) - 1
    # Of several rows in one period, only the first can have been known before it.
    stands = (own >= 0) & (passed <= periods.ends[own]) & np.r_[True, own[1:] != own[:-1]]
    if dating == MADE:
        return passed
    if dating != BEFORE and is_intraday:
        stands &= dates == periods.ends[own]
    elif dating != BEFORE and spacing(labels) > DAY:
        edges = periods.begins[own[stands]], periods.ends[own[stands]]
        stands[stands] = _are_labels(dates[stands], *edges, labels.normalize())
    return passed.where(~stands, periods.begins[own])


def _are_labels(
    dates: pd.DatetimeIndex,
    begins: pd.DatetimeIndex,
    ends: pd.DatetimeIndex,
    labels: pd.DatetimeIndex,
) -> np.ndarray:
    """Whether each date is the first or the last calendar or trading day of its period.

    Holidays are not known, so the table as a whole decides. Among rows that mostly close their
    periods, one that is a little early does so too. Among rows that mostly lie inside, one that
    falls on the last day does so by chance.
    """
    days, first, after = (each.to_numpy("M8[D]") for each in (dates, begins, ends))
    since_opening = np.busday_count(first, days, holidays=_NEW_YEARS)
    until_close = np.busday_count(days + 1, after)
    found, holiday = dates.isin(labels), np.where(after - first > np.timedelta64(14), 3, 1)
    for working_days in (since_opening, until_close):
        found |= working_days == 0
    if len(dates) >= _TELLING_ROWS and found.mean() < _MOSTLY:
        return days == first
    for working_days in (since_opening, until_close):
        if (working_days == 0).sum() >= _MOSTLY * len(dates):
            found |= working_days <= holiday
    # A weekend and a Monday all open a week, so they say nothing of a Friday beside them.
    later = since_opening > 0
    if len(dates) >= _TELLING_ROWS and found[later].sum() < _MOSTLY * later.sum():
        return ~later
    return found


def _coarser_gap(table: Timeline, returns: Timeline) -> pd.Timedelta | None:
    """The spacing of a table's rows, if each spans several days' or weeks' returns."""
    gap = spacing(table.dates)
    is_coarser = len(table.labels) > 2 and table.period not in (None, returns.period)
    return (
        gap
        if is_coarser and returns.period in (None, "W") and gap > spacing(returns.dates)
        else None
    )


def _closes_periods(dates: pd.DatetimeIndex, gap: pd.Timedelta) -> bool:
    """Whether they are the last days of months, or of working weeks."""
    if months_in(gap):
        return bool((dates.day >= 25).mean() > 0.8)
    return bool((dates.day_of_week >= 4).mean() > 0.8)


def _openings(dates: pd.DatetimeIndex, gap: pd.Timedelta) -> pd.DatetimeIndex:
    """The first day of the months or the weeks that each date closes."""
    if months := months_in(gap):
        return (dates.to_period("M") - (months - 1)).start_time
    return dates.to_period("W").start_time + 7 * DAY - gap


def _ambiguous(file: str, date: pd.Timestamp, period: str) -> DataError:
    return DataError(
        f"The {noun(file)} are dated at a {period}'s end, such as {shown(date)}, beside more "
        f"frequent returns. If each was made then, for the time that follows, use "
        f"{offer(file, 'dated', MADE)}. If it is for the time that ends then, and was known before "
        f"that began, use {offer(file, 'dated', BEFORE)}."
    )


def _reach(dates: pd.DatetimeIndex, applies: np.ndarray, periods: Spans) -> Reach:
    upcoming = periods.places[-1]
    longest_gap = np.diff(applies).max(initial=1)
    return Reach(
        dates[0],
        dates[-1],
        begins=int(periods.places.searchsorted(applies[0])),
        has_later_rows=bool(applies[-1] > upcoming),
        outlasts=bool(dates[-1] >= periods.ends[upcoming] and applies[-1] > upcoming),
        periods_late=int(upcoming + 1 - applies[-1] - longest_gap),
    )


def _by_position(table: Timeline, returns: Timeline, what: str, shift: bool) -> np.ndarray:
    own, theirs = table.positions(what), returns.positions("returns")
    if own[-1] - theirs[-1] not in (0, 1):
        raise DataError(
            f"There are {own[-1] + 1} undated {what} for {theirs[-1] + 1} returns. "
            "Date both, or give one row a return, and at most one more for today."
        )
    rows = pd.Index(own).get_indexer(pd.Index(np.r_[theirs, theirs[-1] + 1]))
    return np.roll(rows, 1) if shift else rows
