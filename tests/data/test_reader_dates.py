"""Spellings of dates, frequency, ranges and compounding."""

import numpy as np
import pandas as pd
import pytest

from diffxi.data import parse_returns, read_returns
from diffxi.errors import DataError


def spelled(frame, pattern, heading="Date"):
    return frame.set_axis(frame.index.strftime(pattern)).to_csv(index_label=heading)


@pytest.mark.parametrize("heading", ["Date", ""])
@pytest.mark.parametrize(
    "pattern",
    [
        *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日"),
        *("%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%A, %B %d, %Y", "%a %b %d 00:00:00 UTC %Y"),
        *("%Y%m", "%Y-%m", "%m/%Y", "%Y.%m", "%YM%m", "%Y:%m", "%B %Y", "%b-%y"),
        *("%Y-%m-%dT21:00:00Z", "%Y-%m-%d 23:00:00-05:00", "%m/%d/%Y 4:00 PM", "%Y%m%dT160000"),
    ],
)
def test_spellings(monthly, saved, pattern, heading):
    monthly.check(read_returns(saved(spelled(monthly.prices[::-1], pattern, heading))))


NUMBERS = {
    "excel": lambda dates: (dates - pd.Timestamp("1899-12-30")).days,
    "unix": lambda dates: dates.as_unit("s").asi8,
    "unix in thousandths": lambda dates: dates.as_unit("ms").asi8,
    "2015.1 for october": lambda dates: dates.strftime("%Y.%m").astype(float),
}


@pytest.mark.parametrize("form", NUMBERS)
def test_dates_as_numbers(monthly, saved, form):
    table = monthly.prices.set_axis(NUMBERS[form](monthly.prices.index))
    monthly.check(read_returns(saved(table.to_csv(index_label="Date"))))


def test_year_and_month_in_two_columns(monthly, saved):
    dates = monthly.prices.index
    table = monthly.prices.assign(Year=dates.year, Month=dates.month)
    monthly.check(read_returns(saved(table.to_csv(index=False))))


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y"])
def test_regular_spacing_settles_day_against_month(make_market, saved, pattern):
    market = make_market(freq="MS")  # no day is past the twelfth
    market.check(read_returns(saved(spelled(market.returns, pattern))))


def test_two_regular_readings_need_the_option(make_market, saved):
    market = make_market(10, "MS")
    path = saved(spelled(market.returns, "%d/%m/%Y"))
    with pytest.raises(DataError, match="--date-order day-first"):
        read_returns(path)
    market.check(read_returns(path, date_order="day-first"))


def test_two_digit_years_cross_any_pivot(make_market, saved):
    market = make_market(1100, start="1926-07-01")
    market.check(read_returns(saved(spelled(market.returns, "%d/%m/%y"))))


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/London", "Asia/Tokyo"])
def test_local_days_survive_time_zones(daily, saved, zone):
    local = daily.prices.tz_localize(zone)
    for prices in (local, local.tz_convert("UTC")):
        daily.check(read_returns(prices))
        daily.check(read_returns(saved(prices.to_csv())))


def test_a_market_that_opens_on_sunday_keeps_its_days(make_market, saved):
    week = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
    market = make_market(100, week, 0.01)
    market.check(read_returns(saved(spelled(market.prices, "%Y-%m-%d 16:00"))))


@pytest.mark.parametrize(
    ("freq", "per_year"),
    [("B", 252), ("D", 365), ("W-WED", 52), ("BME", 12), ("QE", 4), ("YE", 1), ("12h", None)],
)
def test_frequency(make_market, freq, per_year):
    market = make_market(30, freq, 0.01, start="1990")
    read = read_returns(market.returns)
    market.check(read)
    assert read.attrs["periods_per_year"] == per_year
    assert read_returns(market.returns, periods_per_year=50).attrs["periods_per_year"] == 50


def test_blank_weekends_are_dropped(daily):
    daily.check(read_returns(daily.prices.asfreq("D")))
    daily.check(read_returns(daily.returns.asfreq("D")))


def test_markets_that_end_the_month_on_different_days(monthly, caplog):
    table = monthly.returns.drop(columns="Rail").join(
        monthly.returns.Rail.shift(-1, "D"), how="outer"
    )
    monthly.check(read_returns(table))
    assert "2015-02-27 and 2015-02-28" in caplog.text


def test_a_gap_gets_a_warning(monthly, caplog):
    read_returns(monthly.prices.drop("2016-05-31"))
    assert "2016-04-30 is followed by 2016-06-30" in caplog.text


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_compounding_keeps_whole_periods(make_market, caplog, kind):
    market = make_market(300, "B", 0.01, start="2015-01-14")
    ends = market.prices.resample("ME").last()
    read = read_returns(getattr(market, kind), frequency="monthly")
    assert list(read.index) == list(ends.index[1:-1])
    np.testing.assert_allclose(read, ends.pct_change()[1:-1], atol=1e-12)
    assert read.attrs["periods_per_year"] == 12
    assert "incomplete" in caplog.text


def test_a_period_with_a_missing_return_is_missing(monthly):
    monthly.returns.loc["2016-05-31", "Food"] = np.nan
    missing = read_returns(monthly.returns, frequency="quarterly").isna().stack()
    assert list(missing.index[missing]) == [(pd.Timestamp("2016-06-30"), "Food")]


@pytest.mark.parametrize("resumes", ["2015-03-25", "2015-06-01", "2099"])
def test_compounding_keeps_a_loss_before_blanks(daily, caplog, resumes):
    returns = daily.returns.copy()
    returns.loc["2015-03-16", "Food"] = -0.9
    returns.loc["2015-03-17":resumes, "Food"] = np.nan
    read = read_returns(returns, frequency="monthly")
    assert read.Food["2015-03-31"] == pytest.approx((1 + returns.Food["2015-03"]).prod() - 1)
    assert read.Food["2015-03-31"] < -0.85
    assert "'Food' is -0." in caplog.text


def test_an_assets_last_period_counts_but_its_first_does_not(daily):
    returns = daily.returns.assign(Food=daily.returns.Food["2015-03-10":"2015-06-10"])
    food = read_returns(returns, frequency="monthly").Food.dropna()
    assert list(food.index.month) == [4, 5, 6]
    assert food.iloc[-1] == pytest.approx((1 + returns.Food["2015-06"]).prod() - 1)


def test_intraday_rows_keep_their_times_and_are_called_so(make_market, saved, caplog):
    market = make_market(100, "h", 0.002)
    parsed = parse_returns(saved(market.prices.to_csv()))
    market.check(parsed.values)
    assert (parsed.frequency, parsed.periods_per_year) == ("intraday", None)
    assert "intraday, so there are no yearly figures unless --periods-per-year" in caplog.text


@pytest.fixture
def stocks_and_coin(make_market):
    prices = make_market(120, "D", 0.01, ["Alder", "Birch", "Coin"], "2022-01-03").prices
    closed = (prices.index.day_of_week > 4) | (prices.index == "2022-02-21")
    prices.loc[closed, ["Alder", "Birch"]] = np.nan
    return prices


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_assets_on_different_calendars_meet_on_their_common_days(stocks_and_coin, caplog, kind):
    own_returns = stocks_and_coin.apply(lambda prices: prices.dropna().pct_change())[1:]
    read = read_returns(stocks_and_coin if kind == "prices" else own_returns)
    expected = stocks_and_coin.dropna().pct_change()[1:]
    np.testing.assert_allclose(read, expected, atol=1e-12)
    assert list(read.index) == list(expected.index)
    assert read.attrs["periods_per_year"] == 252
    assert "different days ('Coin'" in caplog.text


def test_a_weekly_asset_does_not_thin_out_the_daily_ones(daily):
    prices = daily.prices.assign(Fund=daily.prices.Food[daily.prices.index.day_of_week == 4])
    daily.check(read_returns(prices)[daily.prices.columns])


def test_range_includes_both_ends_and_uses_the_price_before_it(monthly):
    read = read_returns(monthly.prices, start=2016, end="2017-06")
    monthly.returns = monthly.returns["2016":"2017-06"]
    monthly.check(read)


def test_options_that_the_dates_cannot_meet(monthly):
    for source, options, cause in [
        (monthly.returns, {"frequency": "weekly"}, "cannot be compounded"),
        (monthly.returns, {"start": "2030"}, "Widen the range"),
        (monthly.returns.to_numpy(), {"end": "2016"}, "no dates"),
    ]:
        with pytest.raises(DataError, match=cause):
            read_returns(source, **options)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("2016-04-30", "2016-04-30 appears twice, in rows 17 and 18"),
        ("2016-05-32", "'2016-05-32' in row 18 is not a date"),
        ("2061-05-31", "2061-05-31 in row 18 is followed by 2016-06-30"),
        ("", "row 18 has values but no date"),
    ],
)
def test_a_faulty_date_is_refused(monthly, saved, written, cause):
    with pytest.raises(DataError, match=cause):
        read_returns(saved(monthly.prices.to_csv().replace("2016-05-31", written)))


@pytest.mark.parametrize("heading", ["Date", ""])
@pytest.mark.parametrize("pattern", ["%m/%y", "%d%m%Y", "%y%m%d", "%d/%m/%Y 16.00", "20,%y0,1%d"])
def test_unreadable_dates_are_not_ignored(monthly, saved, pattern, heading):
    with pytest.raises(DataError, match="seems to hold dates"):
        read_returns(saved(spelled(monthly.prices[::-1], pattern, heading)))


def test_days_and_months_that_a_spreadsheet_swapped(daily, saved):
    dates = [f"{d:%m/%d/%Y}" if d.day > 12 else f"{d:%Y-%d-%m}" for d in daily.prices.index]
    with pytest.raises(DataError, match="swapped"):
        read_returns(saved(daily.prices.set_axis(dates).to_csv()))
