"""Lining up a table with the returns: its rows by period, and its columns by name.

One rule dates every table: a row applies to the first period that begins after it was known.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi.data.reader.periods import LONGEST_HOLIDAY
from diffxi.data.spans import DAY, months_in, next_date, spacing, spans, working_week
from diffxi.data.warnings import warn
from diffxi.errors import DataError, quoted
from diffxi.labels import bare

# The least usual spacing of dates, in days, for each calendar period.
_PERIODS = {"Y": 360, "Q": 88, "M": 27, "W": 6}
_LATE_ROW = 5 * DAY  # by which a holiday may put off the next row of a table


@dataclass(frozen=True)
class Timeline:
    """The rows of a table, oldest first."""

    labels: pd.Index  # dates, or positions if it has none
    # Undated: the empty rows that reading dropped from the top, or None if its order was lost.
    rows_above: int | None = 0
    resuming: pd.Timestamp | None = None  # the next period's date, if another table has shown it
    # Set where no returns were given. It names the next period, and the labels only lead up to it.
    stands_for: str | None = None

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Timeline":
        """Of a table as the reader returned it."""
        return cls(table.index, table.attrs.get("empty_rows_above", 0))

    @property
    def dated(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex)

    @property
    def dates(self) -> pd.DatetimeIndex:
        """As the local clock showed them."""
        return pd.DatetimeIndex(self.labels).tz_localize(None).as_unit("us")

    @property
    def period(self) -> str | None:
        """The calendar period of a row, or None if rows are days or shorter."""
        gap = spacing(self.dates)
        return next((period for period, least in _PERIODS.items() if gap >= least * DAY), None)

    @property
    def next_period(self) -> str:
        """What messages call the period after the last row."""
        if self.stands_for or not self.dated:
            return self.stands_for or f"row {self.labels[-1] + 2}"
        after = f"the period after {shown(self.labels[-1])}"
        if months := months_in(spacing(self.dates)):
            following = self.dates[-1] + pd.DateOffset(months=months)
            return f"{after} ({following.to_period(self.period)})"
        return f"{after} ({shown(self.resuming)})" if self.resuming else after

    def positions(self, what: str) -> np.ndarray:
        if self.rows_above is None:
            raise DataError(
                f"The {what} have no dates, and are prices, newest first or broken by empty rows, "
                "so they cannot be matched by position. Date every file."
            )
        return self.rows_above + self.labels.to_numpy()

    def dates_of(self, table: "Timeline") -> pd.DatetimeIndex:
        """Another table's dates, on this one's clock."""
        theirs, zone = pd.DatetimeIndex(table.labels), pd.DatetimeIndex(self.labels).tz
        return Timeline(theirs.tz_convert(zone) if zone and theirs.tz else theirs).dates

    def resumed_by(self, table: "Timeline", what: str) -> "Timeline":
        """With the next period dated by a table's next row, since returns cannot show a holiday."""
        if (
            self.resuming
            or not (self.dated and table.dated)
            or table.period not in (None, self.period)
        ):
            return self
        own, theirs, gap = self.dates, self.dates_of(table), spacing(self.dates)
        if months_in(gap) or gap.days % 7 == 0 < gap.days:  # the calendar dates these
            return self
        if gap >= DAY:
            own, theirs = own.normalize(), theirs.normalize()
        longest_pause = LONGEST_HOLIDAY * DAY if gap == DAY else (own[1:] - own[:-1]).max()
        later = theirs[(theirs > own[-1]) & (theirs <= own[-1] + longest_pause)]
        if later.empty:
            return self
        date = next_date(own, later[0])
        closed = np.busday_count((own[-1] + DAY).date(), date.date(), working_week(own))
        if gap == DAY and closed:
            warn(
                f"The returns end on {shown(own[-1])}, and the next row of the {what} is for "
                f"{shown(date)}, which is taken as the next period. Working days lie between "
                f"({closed}): unless the market was closed, a return or a row is missing."
            )
        return replace(self, resuming=date)


def shown(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def matching_rows(
    table: Timeline, returns: Timeline, what: str, shift: bool = False, lasting: bool = False
) -> np.ndarray:
    """For each return and then for the next period, (T + 1,): the table's row, or −1 if none.

    Of several rows that apply to one period, the last is taken.

    Args:
        table: Its first row in each period was known before that period began. Any other row
            was known by the end of its date.
        returns: Whose periods they are.
        what: The table, for messages.
        shift: The rows are dated when made, so every one was known by the end of its date.
        lasting: A row stays in force until another replaces it.
    """
    if table.dated and returns.dated:
        rows = _by_date(table, returns, shift, lasting)
    elif returns.stands_for:
        rows = np.full(len(returns.labels) + 1, len(table.labels) - 1)
    elif table.dated or returns.dated:
        has, lacks = (what, "returns") if table.dated else ("returns", what)
        raise DataError(f"The {has} have dates and the {lacks} have none. Date both, or neither.")
    else:
        rows = _by_position(table, returns, what, shift)
    if shift:
        rows[0] = -1  # no return shows when the first period began
    if returns.stands_for:
        rows[:-1] = -1
    return rows


def _by_date(table: Timeline, returns: Timeline, shift: bool, lasting: bool) -> np.ndarray:
    begins, ends, places = spans(returns.dates, returns.resuming)
    dates = returns.dates_of(table)
    known = dates if spacing(returns.dates) < DAY else dates.normalize() + DAY
    applies = begins.searchsorted(known)
    if not shift:
        within = (applies > 0) & (known <= ends[applies - 1])
        applies = applies - (within & np.r_[True, applies[1:] != applies[:-1]])
    rows = np.searchsorted(applies, places, "right") - 1
    return rows if lasting else np.where(applies[rows] == places, rows, -1)


def _by_position(table: Timeline, returns: Timeline, what: str, shift: bool) -> np.ndarray:
    own, theirs = table.positions(what), returns.positions("returns")
    if own[-1] - theirs[-1] not in (0, 1):
        raise DataError(
            f"There are {own[-1] + 1} undated {what} for {theirs[-1] + 1} returns. "
            "Date both, or give one row a return, and at most one more for today."
        )
    rows = pd.Index(own).get_indexer(pd.Index(np.r_[theirs, theirs[-1] + 1]))
    return np.roll(rows, 1) if shift else rows


def taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows of a table, with NaN for −1."""
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def is_unnamed(table: pd.DataFrame) -> bool:
    """Whether its columns have the names that the reader gives to those without any."""
    return list(table.columns) == [f"asset_{number + 1}" for number in range(table.shape[1])]


def by_name(
    table: pd.DataFrame, assets: Sequence[str], what: str, quiet: bool = False
) -> pd.DataFrame:
    """A table's columns in the order of `assets`, with NaN for any that it lacks.

    A table without names is taken in order. Columns of other assets are dropped, with a warning
    unless `quiet`. Names that look misspelt are refused.
    """
    if is_unnamed(table) and table.shape[1] == len(assets) and set(table.columns) != set(assets):
        warn(f"No asset is named in {what}, so the columns are taken in order.")
        return table.set_axis(list(assets), axis=1)
    lacking = pd.Index(assets).difference(table.columns, sort=False)
    unknown = table.columns.difference(pd.Index(assets), sort=False)
    alike = {bare(name) for name in lacking} & {bare(name) for name in unknown}
    if alike or min(len(lacking), len(unknown)) > len(assets) - len(lacking):
        raise DataError(
            f"The assets of {what} do not match: it lacks {quoted(lacking)} and it has the unknown "
            f"{quoted(unknown)}. Assets are matched by name, so spell them as the returns do."
        )
    if len(unknown) and not quiet:
        warn(f"{quoted(unknown)} in {what} have no returns, and are passed over.")
    return table.reindex(columns=list(assets))


def unknown_names(names: pd.Index, assets: list[str], what: str) -> list[str]:
    """The names that are none of the assets. One that is an asset respelt is refused."""
    unknown, spellings = list(names.difference(pd.Index(assets))), {bare(a): a for a in assets}
    if respelt := [name for name in unknown if bare(name) in spellings]:
        raise DataError(
            f"In {what}, {quoted(respelt)} must be spelled as in the returns: "
            f"{quoted(spellings[bare(name)] for name in respelt)}. Assets are matched by name."
        )
    return unknown


def rows_in_force(table: Timeline, gap: pd.Timedelta, returns: Timeline, shift: bool) -> np.ndarray:
    """As `matching_rows`, for a table whose rows are `gap` apart and each span several returns.

    A row that is dated at the close of a week or a month is for the time that it closes, as it
    would be beside returns compounded to that frequency. Any other runs from its date.
    """
    dates, months = returns.dates_of(table).normalize(), months_in(gap)
    starts, slack = dates + int(shift) * DAY, _LATE_ROW
    if not shift and closes_periods(dates, gap):
        slack = 0 * DAY
        if months:
            starts = (dates.to_period("M") - (months - 1)).start_time
        else:
            starts = dates.to_period("W").start_time + 7 * DAY - gap
    stops = starts + (pd.DateOffset(months=months) if months else gap) + slack
    begins, _, places = spans(returns.dates, returns.resuming)
    rows = starts.searchsorted(begins[places], "right") - 1
    return np.where((rows >= 0) & (begins[places] < stops[rows]), rows, -1)


def closes_periods(dates: pd.DatetimeIndex, gap: pd.Timedelta) -> bool:
    """Whether they are the last days of months, or of working weeks."""
    if months_in(gap):
        return bool((dates.day >= 25).mean() > 0.8)
    return bool((dates.day_of_week >= 4).mean() > 0.8)
