"""Lining up a table's rows with the returns that they are for, period by period."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffxi.errors import DataError, quoted
from diffxi.labels import bare

logger = logging.getLogger(__name__)

# The least typical spacing of dates, in days, for each calendar period.
_PERIODS = {"Y": 360, "Q": 88, "M": 27, "W": 6}


@dataclass(frozen=True)
class Timeline:
    """The rows of a table, oldest first."""

    labels: pd.Index  # dates, or positions if it has none
    # Undated: the empty rows that reading dropped from the top, or None if its order was lost.
    rows_above: int | None = 0

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Timeline":
        """Of a table as the reader returned it."""
        return cls(table.index, table.attrs.get("empty_rows_above", 0))

    @property
    def dated(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex)

    @property
    def period(self) -> str | None:
        """The calendar period of a row, or None if rows are days or shorter."""
        spacing = self.labels.to_series().diff().median() / pd.Timedelta(days=1)
        return next((period for period, least in _PERIODS.items() if spacing >= least), None)

    @property
    def next_period(self) -> str:
        """What messages call the period after the last row."""
        if not self.dated:
            return f"row {self.labels[-1] + 2}"
        after = f"the period after {str(self.labels[-1]).removesuffix(' 00:00:00')}"
        if len(self.labels) < 2 or self.period in (None, "W"):
            return after
        keys = pd.DatetimeIndex(self.labels).tz_localize(None).to_period(self.period)
        return f"{after} ({keys[-1] + _step(keys)})"

    def positions(self, what: str) -> np.ndarray:
        if self.rows_above is None:
            raise DataError(
                f"The {what} have no dates, and are prices, newest first or broken by empty rows, "
                "so they cannot be matched by position. Date every file."
            )
        return self.rows_above + self.labels.to_numpy()


def matching_rows(table: Timeline, returns: Timeline, what: str, shift: bool = False) -> np.ndarray:
    """For each return and then for the next period, (T + 1,): the table's row, or −1 if none.

    1 March and 31 March are the same month. Of several rows in one period the first is taken,
    since only it was known when the period began. With `shift`, a row dated t is for the return
    after the one dated t.
    """
    if table.dated != returns.dated:
        has, lacks = (what, "returns") if table.dated else ("returns", what)
        raise DataError(f"The {has} have dates and the {lacks} have none. Date both, or neither.")
    if table.dated:
        own, wanted = _keys(table, returns, shift)
    else:
        own, theirs = table.positions(what), returns.positions("returns")
        if own[-1] - theirs[-1] not in (0, 1):
            raise DataError(
                f"There are {own[-1] + 1} undated {what} for {theirs[-1] + 1} returns. "
                "Date both, or give one row a return, and at most one more for today."
            )
        wanted = np.r_[theirs, theirs[-1] + 1]
    found = np.searchsorted(own, wanted).clip(max=len(own) - 1)
    rows = np.where(own[found] == wanted, found, -1)
    return np.r_[-1, rows[:-1]] if shift else rows


def taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows of a table, with NaN for −1."""
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def _keys(table: Timeline, returns: Timeline, shift: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rising whole numbers that agree for the same period: the table's, and those wanted."""
    own, theirs = pd.DatetimeIndex(table.labels), pd.DatetimeIndex(returns.labels)
    if own.tz and theirs.tz:
        own = own.tz_convert(theirs.tz)
    own, theirs = own.tz_localize(None), theirs.tz_localize(None)
    period = returns.period if len(theirs) > 1 else None
    if period == "W" and not shift:
        # A week ends when its return does, or a Sunday's forecast would go to the Friday before.
        period = f"W-{str(theirs.day_name().value_counts().idxmax())[:3].upper()}"
    if period and (periods := theirs.to_period(period)).is_unique:
        return _numbers(own.to_period(period)), np.r_[
            _numbers(periods), periods[-1].ordinal + _step(periods)
        ]
    later = own[own > theirs[-1]][:1]
    follows = len(later) > 0 and _follows(later[0], theirs)
    own_keys, their_keys = (each.as_unit("us").to_numpy().view(np.int64) for each in (own, theirs))
    return own_keys, np.r_[
        their_keys, own_keys[own > theirs[-1]][0] if follows else own_keys[0] - 1
    ]


def _follows(date: pd.Timestamp, dates: pd.DatetimeIndex) -> bool:
    """Whether a date can be the very next one: past a weekend and a holiday, or a usual pause."""
    gaps = dates.to_series().diff()
    if gaps.median() == pd.Timedelta(days=1):
        return bool(np.busday_count(dates[-1].date(), date.date()) <= 2)
    return not date - dates[-1] > gaps.max()


def _numbers(periods: pd.PeriodIndex) -> np.ndarray:
    return periods.astype("int64").to_numpy()


def _step(periods: pd.PeriodIndex) -> int:
    return max(int(np.median(np.diff(_numbers(periods)))), 1)


def is_unnamed(table: pd.DataFrame) -> bool:
    """Whether its columns have the names that the reader gives to those without any."""
    return list(table.columns) == [f"asset_{number + 1}" for number in range(table.shape[1])]


def by_name(
    table: pd.DataFrame, assets: Sequence[str], what: str, quiet: bool = False
) -> pd.DataFrame:
    """A table's columns in the order of `assets`, with NaN for any that it lacks.

    A table without names is taken in order. Columns of other assets are dropped, with a notice
    unless `quiet`. Names that look misspelt are refused.
    """
    if is_unnamed(table) and table.shape[1] == len(assets) and set(table.columns) != set(assets):
        logger.warning("No asset is named in %s, so the columns are taken in order.", what)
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
        logger.warning("%s in %s have no returns, and are passed over.", quoted(unknown), what)
    return table.reindex(columns=list(assets))
