"""Lining up a table with the returns: their timelines, and their columns by name."""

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

    @property
    def upcoming(self) -> str:
        """The next period's name: its month, or else its last day."""
        if not self.dated:
            return self.next_period
        periods, gap = spans(self.dates, self.resuming), spacing(self.dates)
        last = periods.ends[-1] - (DAY if gap >= DAY else 0 * DAY)
        return f"{last:%Y-%m}" if months_in(gap) == 1 and last.is_month_end else shown(last)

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

    def resumed_by(self, table: "Timeline") -> "Timeline":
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
        return replace(self, resuming=next_date(own, later[0]))

    def before(self, moment: pd.Timestamp) -> "Timeline":
        """The periods that had ended by a moment, which lies in the next unless they fall short."""
        if not self.dated:
            raise DataError("--as-of needs returns that have dates. Date them, or leave it out.")
        periods = spans(self.dates)
        if (count := int((periods.ends[periods.places[:-1]] <= moment).sum())) < 3:
            raise DataError(
                f"The returns begin on {shown(self.labels[0])}, too late for --as-of "
                f"{shown(moment)}. Give earlier returns, or a later date."
            )
        earlier = replace(self, labels=self.labels[:count])
        if spacing(self.dates) != DAY:
            return earlier
        resuming = self.dates[count] if count < len(self.labels) else next_date(self.dates, moment)
        return replace(earlier, resuming=resuming.normalize())

    def closures(self) -> np.ndarray:
        """The working days (T,) that are skipped after each daily row, up to the next period."""
        days = self.dates.normalize()
        following = days[1:].append(pd.DatetimeIndex([self.resuming or next_date(days)]))
        starts, ends = (each.to_numpy("M8[D]") for each in (days + DAY, following))
        return np.busday_count(starts, ends, working_week(days))


def shown(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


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
