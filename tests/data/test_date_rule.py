"""A row applies to the first period that begins after it was known, on any calendar."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.tseries.holiday import GoodFriday, USFederalHolidayCalendar

from diffxi.data.dating import Alignment
from diffxi.data.matching import Timeline

DAY = pd.Timedelta(days=1)
# By pandas' name: how the periods are cut, and which of a period's days its return is dated by.
CALENDARS = [
    *((code, "last") for code in ("D", "M", "Q", "Q-JAN", "Y")),
    *((f"W-{day}", "last") for day in ("MON", "TUE", "WED", "THU", "FRI")),
    ("M", "first"),
    ("Q", "first"),
]


def matching_rows(table, returns, dating=None, lasting=False):
    choices = {"bounds.dated": dating} if dating else {}
    return Alignment(pd.DataFrame(), returns, choices).rows(table, "bounds", lasting)


def periods_of(code, count, start, random):
    """Each period's first day, last day and trading days, for a market with holidays."""
    for period in pd.period_range(start, periods=count, freq=code):
        days = pd.date_range(period.start_time, period.end_time.normalize())
        working = days[days.day_of_week < 5]
        first = working[0] if code.startswith("W") else days[0]
        if len(open_days := working[random.random(len(working)) > 0.04]):
            yield first, days[-1], open_days


def by_the_rule(periods, dates, shift):
    """For each period, the last of the rows for which it is the first to begin once known."""
    known = []
    for date in dates:
        own = [first for first, last, _ in periods if first <= date <= last]
        opens = own and not shift and not any(own[0] <= other < date for other in dates)
        known.append(own[0] if opens else date + DAY)
    rows = [-1] * len(periods)
    for row, moment in enumerate(known):
        rows[next(k for k, (first, _, _) in enumerate(periods) if first >= moment)] = row
    return rows


@settings(max_examples=100)
@given(st.sampled_from(CALENDARS), st.integers(0, 3000), st.booleans(), st.integers(0, 2**32 - 1))
def test_a_row_applies_to_the_first_period_that_begins_after_it_was_known(
    calendar, offset, shift, seed
):
    (code, dated_by), random = calendar, np.random.default_rng(seed)
    start = pd.Timestamp("2000-01-01") + offset * DAY
    periods = list(periods_of(code, 40 if code == "D" else 14, start, random))
    labels = [days[-1 if dated_by == "last" else 0] for _, _, days in periods]
    # Any days at all, weekends and holidays among them.
    days = pd.date_range(periods[1][0], periods[-2][0] - DAY)
    dates = days[np.sort(random.choice(len(days), 12, replace=False))]
    rows = matching_rows(
        Timeline(dates), Timeline(pd.DatetimeIndex(labels)), "made" if shift else "before"
    )
    assert rows[:-1].tolist() == by_the_rule(periods, dates, shift)


def matched(dates, returns, **options):
    """The date of each return's row, and of the next period's."""
    table, timeline = Timeline(pd.DatetimeIndex(dates)), Timeline(pd.DatetimeIndex(returns))
    rows = matching_rows(table, timeline, **options)
    return [str(table.labels[row].date()) if row >= 0 else None for row in rows]


MONTHS = pd.date_range("2013-01-31", periods=72, freq="ME")
EXCHANGE = pd.offsets.CustomBusinessDay(
    holidays=USFederalHolidayCalendar().holidays().union(GoodFriday.dates("2013", "2019"))
)
OPEN_DAYS = (
    pd.date_range("2013", "2019", freq=EXCHANGE, inclusive="left")
    .to_series()
    .groupby(lambda day: day.to_period("M"))
)


@pytest.mark.parametrize(
    "dates",
    [MONTHS, MONTHS - pd.offsets.MonthBegin(), OPEN_DAYS.min(), OPEN_DAYS.max()],
    ids=["last day", "first day", "first trading day", "last trading day"],
)
def test_a_row_that_is_dated_by_a_label_counts_for_that_period(dates):
    rows = matching_rows(Timeline(pd.DatetimeIndex(dates)), Timeline(MONTHS))
    assert rows[:-1].tolist() == list(range(72))


@pytest.mark.parametrize("day", [2, 3, 10, 25, 28])
def test_a_row_that_is_dated_inside_a_period_counts_from_the_next(day):
    dates = MONTHS - pd.offsets.MonthBegin() + (day - 1) * DAY
    assert matching_rows(Timeline(dates), Timeline(MONTHS)).tolist() == list(range(-1, 72))
    assert matching_rows(Timeline(dates), Timeline(MONTHS), "before")[:-1].tolist() == list(
        range(72)
    )


def test_a_few_rows_are_each_judged_by_their_own_date():
    found = matched(["2013-01-01", "2013-03-20", "2013-06-30"], MONTHS[:7], lasting=True)
    assert found[2:6] == ["2013-01-01", "2013-03-20", "2013-03-20", "2013-06-30"]


def test_months_that_end_in_the_middle_of_one_begin_there_too():
    returns = [f"2020-{month:02}-15" for month in range(1, 5)]
    found = matched(["2020-01-31", "2020-02-15"], returns, dating="made")
    assert found == [None, None, "2020-02-15", None, None]


def test_a_row_for_a_period_that_the_returns_lack_is_not_the_next_one_s():
    months = pd.date_range("2020-01-31", periods=8, freq="ME")
    found = matched(months[[0, 4]], months[[1, 2, 3, 5, 6]])
    assert found == [None] * 6
    assert matched(months[[0, 4]], months[[1, 2, 3, 5, 6]], lasting=True)[2:4] == [
        "2020-01-31",
        "2020-05-31",
    ]


def test_of_several_rows_in_a_period_only_the_first_was_known_in_time():
    found = matched(pd.bdate_range("2000-01-01", "2000-04-30"), ["2000-01-31", "2000-02-29"])
    assert found == ["2000-01-03", "2000-02-01", "2000-03-01"]


def test_bars_within_a_day_follow_the_rule_across_time_zones():
    bars = pd.date_range("2024-01-02 10:00", periods=6, freq="h", tz="America/New_York")
    made = Timeline((bars[[0, 2]] + pd.to_timedelta([0, 30], "min")).tz_convert("UTC"))
    assert matching_rows(made, Timeline(bars), "made").tolist() == [-1, 0, -1, -1, 1, -1, -1]


@pytest.mark.parametrize(
    ("frequency", "skipped", "found"),
    [
        ("ME", 0, True),
        ("ME", 1, False),
        ("2W-FRI", 0, True),
        ("2W-FRI", 1, False),
        ("SME", 0, True),
        ("SME", 1, False),
        ("B", 1, True),
        ("B", 10, False),
        ("h", 0, True),
        ("h", 1, False),
    ],
)
def test_the_next_row_is_the_next_period_s_only_past_a_holiday(frequency, skipped, found):
    dates = pd.date_range("2020-01-01", periods=50, freq=frequency)
    rows = matched(dates.delete(range(30, 30 + skipped)), dates[:30])
    assert None not in rows[:-1]
    assert rows[-1] == (str(dates[30 + skipped].date()) if found else None)
