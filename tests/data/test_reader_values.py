"""Numbers as they are written, their kind, and missing values."""

import logging

import numpy as np
import pandas as pd
import pytest

from diffxi.data import read_returns
from diffxi.errors import DataError, InputError
from tests.support import remedies

SWAP = str.maketrans(".,", ",.")
KINDS = {
    "fractions": lambda m: m.returns,
    "percent": lambda m: 100 * m.returns,
    "gross returns": lambda m: 1 + m.returns,
    "prices": lambda m: m.prices,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("freq", "volatility"),
    [("B", 0.008), ("D", 0.04), ("W-FRI", 0.02), ("ME", 0.01), ("ME", 0.12), ("QE", 0.08)],
)
def test_kind_is_inferred_and_reported(make_market, saved, kind, freq, volatility):
    market = make_market(80, freq, volatility)
    read = read_returns(saved(KINDS[kind](market).to_csv()))
    market.check(read)
    assert read.attrs["summary"].endswith(f"read as {kind}")


@pytest.mark.parametrize("rows", [12, 24, 60])
def test_prices_that_start_at_one_are_not_gross_returns(make_market, rows):
    market = make_market(rows, volatility=0.02)
    market.check(read_returns(market.prices / market.prices.iloc[0]))


@pytest.mark.parametrize("scale", [1, 100])
def test_a_bill_among_risky_assets_is_not_a_price(monthly, scale):
    monthly.returns = monthly.returns.assign(RF=np.linspace(0.0001, 0.004, 60))
    monthly.check(read_returns(scale * monthly.returns))


@pytest.mark.parametrize("scale", [1, 100])
def test_log_returns(monthly, scale):
    monthly.check(read_returns(scale * np.log1p(monthly.returns), kind="log"))


SPELLINGS = {
    "percent signs": ("returns", "{:.2%}".format),
    "plus signs": ("returns", "{:+.4f}".format),
    "exponents": ("returns", "{:.4E}".format),
    "unicode minus": ("returns", lambda x: f"{x:.4f}".replace("-", "−")),
    "parentheses": ("returns", lambda x: f"({-x:.2%})" if x < 0 else f"{x:.2%} "),
    "comma and spaced sign": ("returns", lambda x: f"{100 * x:.2f}\u00a0%".translate(SWAP)),
    "dollars": ("prices", " $ {:,.6f} ".format),
    "euros": ("prices", lambda x: f"{x:,.6f} €".translate(SWAP)),
    "francs": ("prices", lambda x: f"CHF {x:,.6f}".replace(",", "'")),
    "spaces": ("prices", lambda x: f"{x:,.6f}".replace(",", "\u202f").replace(".", ",")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("separator", [",", ";"])
def test_spellings_of_numbers(monthly, saved, spelling, separator):
    kind, spell = SPELLINGS[spelling]
    monthly.check(read_returns(saved(getattr(monthly, kind).map(spell).to_csv(sep=separator))))


def test_a_mark_that_may_separate_thousands_needs_the_option(saved):
    path = saved("Date;A;B\n2020-01-31;990;1.000\n2020-02-29;1.089;1.100\n")
    with pytest.raises(DataError, match="--decimal comma"):
        read_returns(path)
    np.testing.assert_allclose(read_returns(path, decimal="comma"), [[0.1, 0.1]])


@pytest.mark.parametrize("code", ["", "NA", "#N/A N/A", "#DIV/0!", ".", "C", "-99.99", "-999"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_young_asset_stays_missing_and_shortens_no_other(monthly, saved, kind, code):
    table = KINDS[kind](monthly).copy()
    table.iloc[:20, 2] = np.nan
    monthly.returns.iloc[:20, 2] = np.nan
    read = read_returns(saved(table.to_csv(na_rep=code)))
    monthly.check(read)
    assert read.attrs["summary"].endswith("20 missing values")


@pytest.mark.parametrize("code", [-66.0, -88.0, -0.9999])
def test_codes_among_fractions(monthly, code):
    monthly.returns.iloc[:5, 0] = np.nan
    monthly.check(read_returns(monthly.returns.fillna(code)))


def test_after_a_missing_price_the_return_is_from_the_last_one(monthly, caplog):
    monthly.prices.iloc[10, 1] = np.nan
    monthly.returns.iloc[9:11, 1] = np.nan, (1 + monthly.returns.iloc[9:11, 1]).prod() - 1
    monthly.check(read_returns(monthly.prices))
    assert "'Food' has no price at 2015-11-30" in caplog.text


def test_a_halt_that_hides_a_jump_is_refused_or_carried_over(daily):
    daily.prices.loc["2015-06-01":, "Food"] *= 0.75
    daily.prices.loc["2015-05-20":"2015-05-31", "Food"] = np.nan
    (read,) = remedies(read_returns, "'Food' moves by .* 2015-06-01.*halt", daily.prices).values()
    first, *_, last = daily.prices["Food"]
    assert (1 + read["Food"]).prod(skipna=False) == pytest.approx(last / first)


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_a_price_filled_forward_gets_a_warning(monthly, caplog, kind):
    read_returns(monthly.returns.assign(Cash=0.0))
    assert not caplog.records
    monthly.prices.loc["2017-01":"2018-12", "Mines"] = np.nan
    prices = monthly.prices.ffill()
    read_returns(prices if kind == "prices" else prices.pct_change())
    assert "'Mines' are zero for up to 24 rows on end, to 2018-12-31" in caplog.text


@pytest.mark.parametrize("ratio", [2, 1.5, 4, 1 / 2, 1 / 8, 100])
def test_a_move_that_looks_like_a_split_is_refused(daily, caplog, ratio):
    read_returns(daily.prices)
    assert not caplog.records
    daily.prices.loc["2015-06-01":, "Food"] /= ratio
    (read,) = remedies(read_returns, "'Food' moves by .* 2015-06-01.*split", daily.prices).values()
    assert 1 + read.loc["2015-06-01", "Food"] == pytest.approx(1 / ratio, rel=0.05)


def test_one_line_says_what_was_understood(monthly, saved, caplog):
    caplog.set_level(logging.INFO, "diffxi")
    path = saved((100 * monthly.returns).to_csv())
    read = read_returns(path)
    line = "60 rows × 4 assets, 2015-02-28 to 2020-01-31, monthly (12 a year), read as percent"
    assert caplog.messages == [f"{path}: {line}"] == [read.attrs["summary"]]


def test_small_daily_percent_needs_the_option(make_market, saved):
    market = make_market(200, "B", 0.002)
    path = saved((100 * market.returns).to_csv())
    with pytest.raises(DataError, match="--kind percent"):
        read_returns(path)
    market.check(read_returns(path, kind="percent"))


def planted(frame, value):
    frame = frame.astype(object)
    frame.loc["2016-06-30", "Mines"] = value
    return frame


REFUSED = {
    "'Mines' is -3 at 2016-06-30.*positive": lambda m: planted(m.prices, -3),
    "'Mines' is 0 at 2016-06-30.*positive": lambda m: planted(m.prices, 0),
    "'Mines' is -1.5 at 2016-06-30.*impossible": lambda m: planted(m.returns, -1.5),
    "'Mines' is inf at 2016-06-30": lambda m: planted(m.returns, np.inf),
    "'O.01' in row 18, for 'Mines'": lambda m: planted(m.returns, "O.01"),
    "'####' in row 18, for 'Mines'": lambda m: planted(m.returns, "####"),
    "without the % sign": lambda m: planted(m.returns.map("{:.2%}".format), "0.5"),
    "'Rail' seems to hold prices": lambda m: m.returns.assign(Rail=m.prices.Rail),
    "'Rail' seems to hold fractions": lambda m: (100 * m.returns).assign(Rail=m.returns.Rail),
    "'Rail' seems to hold gross": lambda m: m.prices[1:].assign(Rail=1 + m.returns.Rail),
    "hundredfold.*2018-05-31": lambda m: pd.concat([m.returns[:40], 100 * m.returns[40:]]),
    "cumulative": lambda m: 100 * (m.prices / m.prices.iloc[0] - 1),
    "--kind log": lambda m: m.returns.add_suffix(" log return"),
    "every value is missing": lambda m: m.returns * 0 - 99.99,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_the_place_and_the_asset(monthly, saved, cause):
    with pytest.raises(DataError, match=rf"market\.csv: .*{cause}"):
        read_returns(saved(REFUSED[cause](monthly).to_csv()))


def test_one_figure_in_percent_gets_a_warning(monthly, caplog):
    read_returns(planted(monthly.returns, 2.5))
    assert "'Mines' is 2.5 at 2016-06-30" in caplog.text


@pytest.mark.parametrize(
    "option", [{"kind": "bps"}, {"frequency": "M"}, {"periods_per_year": 0}, {"start": "soon"}]
)
def test_senseless_options_are_named(monthly, option):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        read_returns(monthly.returns, **option)


@pytest.mark.parametrize(
    ("name", "shape", "kind", "first"),
    [
        ("GICS_returns.csv", (360, 11), "fractions", None),
        ("10_Industry_Portfolios.CSV", (1173, 10), "percent", 0.0145),
        ("49_Industry_Portfolios.CSV", (1120, 49), "percent", 0.0264),
        ("5_Industry_Portfolios_Daily.csv", (25710, 5), "percent", -0.0008),
        ("orlib/sp457_weekly_prices.csv", (290, 458), "prices", None),
    ],
)
def test_real_files_need_no_options(real_data, name, shape, kind, first):
    read = read_returns(real_data / name)
    assert read.shape == shape
    assert f"read as {kind}" in read.attrs["summary"]
    assert first is None or read.iloc[0, 0] == pytest.approx(first)
