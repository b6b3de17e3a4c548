"""Bring assets to one calendar: without closed days, on common days, or in longer periods."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.reader.periods import DAILY, LONGEST_HOLIDAY, SPACINGS, Spacing
from diffxi.data.reader.request import ReadRequest, counted
from diffxi.data.reader.stages import ValueTable

_LARGE_LOSS = -0.25  # too large to vanish with a period that is partly missing


def without_closed_days(table: ValueTable, spacing: Spacing, prices: bool) -> ValueTable:
    """Drop the blank rows that a daily export gives weekends and, among prices, holidays."""
    empty = np.isnan(table.values).all(axis=1)
    if spacing.name != "daily" or table.dates is None or not empty.any():
        return table
    if not prices:
        return table.rows(~(empty & (table.dates.day_of_week >= 5) & (spacing.per_year != 365)))
    return table.rows(~_holidays(empty))


def _holidays(closed: np.ndarray) -> np.ndarray:
    """The closed rows, apart from stretches too long to be holidays."""
    stretch = np.cumsum(~closed)
    return closed & (np.bincount(stretch)[stretch] <= LONGEST_HOLIDAY)


def on_common_days(
    table: ValueTable, spacing: Spacing, prices: bool, request: ReadRequest
) -> tuple[ValueTable, Spacing]:
    """Where assets trade on different days of the week, the days on which all markets are open."""
    held = ~np.isnan(table.values)
    if spacing.name != "daily" or table.dates is None or held.all():
        return table, spacing
    weekday = table.dates.day_of_week.to_numpy()
    counts = np.array([held[weekday == day].sum(axis=0) for day in range(7)])
    trades = counts > counts.max(axis=0) / 4
    regular = (trades.sum(axis=0) >= 5) & (counts.max(axis=0) >= 3)
    weeks = np.unique(trades[:, regular], axis=1).T
    if len(weeks) < 2:
        return table, spacing
    common = np.logical_and.reduce(weeks)
    kept, lifetimes = common[weekday], table.lifetimes()
    for week in weeks:
        market = (week == trades.T).all(axis=1)
        kept &= ~_holidays(lifetimes[:, market].any(axis=1) & ~held[:, market].any(axis=1))
    request.warn(
        f"the assets trade on different days ({table.names(regular & trades[~common].any(axis=0))} "
        f"on more than the rest), so returns were taken between their {kept.sum():,} common days."
    )
    spacing = DAILY._replace(per_year=252.0 * min(int(common.sum()), 5) / 5)
    if prices:
        return table.rows(kept), spacing
    # A return made on other days is earned by the next common day.
    growth = pd.DataFrame(1 + table.values).groupby(np.cumsum(kept) - kept).prod(min_count=1)
    joined = table.rows(kept)
    joined.values = np.where(held[kept], growth.to_numpy()[: kept.sum()] - 1, np.nan)
    return joined, spacing


def coarsen(
    table: ValueTable, given: Spacing, prices: bool, request: ReadRequest
) -> tuple[ValueTable, Spacing]:
    """Returns compounded, or the last prices, for each whole period of `request.frequency`."""
    if request.frequency in (None, given.name):
        return table, given
    target = SPACINGS[str(request.frequency)]
    if table.dates is None or given.days > target.days:
        raise request.refusal(
            f"its rows are {given.name}, so they cannot be compounded to {target.name}. "
            f"Leave out {request.option('frequency')}."
        )
    every_day = given.per_year == 365
    periods = table.dates.to_period("W-SUN" if every_day and target.days == 7 else target.code)
    if prices:
        coarse = pd.DataFrame(table.values).groupby(periods).last()
        coarse = coarse.reindex(pd.period_range(periods[0], periods[-1]))
    else:
        coarse = _compounded(table, periods, given, request)
    ends = pd.DatetimeIndex(pd.PeriodIndex(coarse.index).end_time.normalize(), name="date")
    whole = np.ones(len(ends), bool)
    whole[0] = prices or not _has_room(periods[0].start_time, table.dates[0], given, opening=True)
    whole[-1] &= not _has_room(table.dates[-1], ends[-1], given, opening=False)
    if not whole.all():
        partial = " and ".join(str(end.date()) for end in ends[~whole])
        request.warn(f"left out the incomplete {target.name} period ending {partial}.")
    table = replace(
        table, values=coarse.to_numpy(), dates=ends, lines=np.arange(len(ends)), marked=None
    )
    return table.rows(whole), target._replace(name=f"{given.name} compounded to {target.name}")


def _compounded(
    table: ValueTable, periods: pd.PeriodIndex, given: Spacing, request: ReadRequest
) -> pd.DataFrame:
    """Each period's return. One with a return missing is missing, unless that would hide a loss."""

    def in_any(cells: np.ndarray) -> np.ndarray:
        return pd.DataFrame(cells).groupby(periods).any().to_numpy()

    holes = np.isnan(table.values)
    after_the_end = np.logical_and.accumulate(holes[::-1])[::-1]
    if given.days <= 1:  # a day without any return is a holiday
        holes[holes.all(axis=1)] = False
    coarse = pd.DataFrame(1 + table.values).groupby(periods).prod(min_count=1) - 1
    void = in_any(holes & ~after_the_end) & ~(coarse.to_numpy() < _LARGE_LOSS)
    coarse = coarse.mask(void)
    if (partial := in_any(holes) & coarse.notna().to_numpy()).any():
        ends = pd.PeriodIndex(coarse.index).end_time.normalize()
        example = replace(table, values=coarse.to_numpy(), dates=ends).first(partial)
        request.warn(
            f"compounded {counted(int(partial.sum()), 'period')} in which an asset ends or loses "
            f"much from the returns that there are, though some are missing: {example}."
        )
    return coarse


def _has_room(before: pd.Timestamp, after: pd.Timestamp, given: Spacing, opening: bool) -> bool:
    """Whether rows are absent between the edge of a period and the data, a holiday apart."""
    if given.days > 1:
        # A month may be dated by its first day or by its last.
        slack = 1 if given.days > 20 else 0
        return (after - before).days >= given.days + slack * (2 if opening else 1)
    if given.per_year == 365:
        return (after - before).days > 0
    shift = dt.timedelta(days=0 if opening else 1)
    return bool(np.busday_count(before.date() + shift, after.date() + shift) > 1)
