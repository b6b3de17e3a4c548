"""When the periods of dated returns begin and end. Their dates only name them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
_MONTH = 30.44 * DAY
_LONG_WEEKEND = 4 * DAY


class Spans(NamedTuple):
    """Periods in order of time, among them some that the returns lack."""

    begins: pd.DatetimeIndex
    ends: pd.DatetimeIndex  # the first moment after each
    places: np.ndarray  # (T + 1,): those of the returns, and then the next


def spacing(dates: pd.DatetimeIndex) -> pd.Timedelta:
    """The usual gap between dates, or a day if they are too few to show one."""
    gaps = (dates[1:] - dates[:-1]).sort_values()
    gap = gaps[(len(gaps) - 1) // 2] if len(gaps) else DAY
    if gap < 0.9 * DAY:
        return gap
    return DAY if gap <= _LONG_WEEKEND and len(dates) < 6 else gap.round("D")


def months_in(gap: pd.Timedelta) -> int:
    return round(gap / _MONTH) if gap >= 27 * DAY else 0


def working_week(dates: pd.DatetimeIndex) -> list[bool]:
    """The weekdays on which daily dates fall, Monday first. Too few show only a weekend's."""
    seen = np.isin(np.arange(7), dates.day_of_week)
    return (seen if len(dates) >= 20 else seen | (np.arange(7) < 5)).tolist()


def next_date(dates: pd.DatetimeIndex, earliest: pd.Timestamp | None = None) -> pd.Timestamp:
    """The date after the last, or that of trading from `earliest` on. Holidays are not known."""
    gap = spacing(dates)
    if gap != DAY:
        return dates[-1] + gap if earliest is None else earliest
    day = (dates[-1] + DAY if earliest is None else earliest).date()
    return pd.Timestamp(np.busday_offset(day, 0, "forward", working_week(dates)))


def spans(dates: pd.DatetimeIndex, resuming: pd.Timestamp | None = None) -> Spans:
    """The periods of returns with these dates. Trading may pause until `resuming`."""
    gap = spacing(dates)
    if gap < DAY:
        ends = _joined(dates, [dates[0] - gap, next_date(dates, resuming)])
        begins = np.maximum(ends - gap, ends.insert(0, ends[0] - gap)[:-1])
        return Spans(pd.DatetimeIndex(begins), ends, np.arange(1, len(ends)))
    days = dates.normalize()
    if gap == DAY:  # which is its own period: weekends and holidays belong to none
        begins = _joined(days, [days[0] - _LONG_WEEKEND, next_date(days, resuming)])
        return Spans(begins, begins + DAY, np.arange(1, len(begins)))
    last_days, step = _last_days(days, gap)
    own = everything = _joined(last_days, [resuming or last_days[-1] + step])
    for _ in range(2):  # a row dated in a missing period must not pass for the next one's
        has_room = np.r_[True, everything[1:] - everything[:-1] > 1.75 * gap]
        everything = _joined(everything, everything[has_room] - step)
    begins = everything.insert(0, everything[0] - step)[:-1] + DAY
    if not months_in(gap) and days.day_of_week.max() < 5:
        begins = begins + 0 * pd.offsets.BDay()
    return Spans(begins, everything + DAY, everything.get_indexer(own))


def _last_days(
    days: pd.DatetimeIndex, gap: pd.Timedelta
) -> tuple[pd.DatetimeIndex, pd.offsets.BaseOffset]:
    """The last day of each period, and the step from one to the next.

    A month may be named by its first day or by its last, and a holiday may end a week early.
    Any other period ends on its date.
    """
    months, usual_day = months_in(gap), np.median(days.day)
    step: pd.offsets.BaseOffset = (
        pd.DateOffset(months=months) if months else pd.offsets.Day(gap.days)
    )
    last_days = days
    if months and not 5 < usual_day < 25:
        step = pd.offsets.MonthEnd(months)
        opens = usual_day <= 5 and not ((days.month - 1) % months).any()
        last_days = days + pd.offsets.MonthEnd(0) + pd.offsets.MonthEnd(months - 1 if opens else 0)
    elif not months and gap.days % 7 == 0:
        early = (np.bincount(days.day_of_week).argmax() - days.day_of_week.to_numpy()) % 7
        last_days = days + pd.to_timedelta(np.where(early <= 4, early, 0), "D")
    return (last_days if last_days.is_unique else days), step


def _joined(dates: pd.DatetimeIndex, others: "pd.DatetimeIndex | list") -> pd.DatetimeIndex:
    return pd.DatetimeIndex(dates.append(pd.DatetimeIndex(others))).sort_values()
