"""A reading agrees with what its file states, and a market's list is cut to the user's assets."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError, data
from tests.support import BRIEF, monthly, remedies

NAMES = ["ALD", "BIR", "CED"]
PRICES, SHARES = pd.Series([20.0, 35.5, 48.0], NAMES), pd.Series([3e5, 2e5, 1.5e5], NAMES)
MONEY = PRICES * SHARES


def listed(*columns):
    return [",".join(map(str, [name, *(x[name] for x in columns)])) for name in NAMES]


@pytest.fixture
def written(tmp_path):
    def write(*lines, encoding="utf-8"):
        (tmp_path / "list.csv").write_text("\n".join(lines) + "\n", encoding)
        return tmp_path / "list.csv"

    return write


@pytest.mark.parametrize("total", [[], [f"TOTAL,,,{MONEY.sum()}"]], ids=["no total", "a total"])
@pytest.mark.parametrize("lot", ["03/15/21", "2021-03-15", "{}", ""])
def test_tax_lots_are_never_counted_twice(written, lot, total):
    rows = [
        f"{symbol},{part * SHARES[name]},{PRICES[name]},{part * MONEY[name]}"
        for name in NAMES
        for symbol, part in ((name, 1), (lot.format(name), 0.4), (lot.format(name), 0.6))
    ]
    path = written("Symbol,Quantity,Price,Market Value", *rows, *total)
    if lot:
        assert data.read_holdings(path, known=NAMES).total == pytest.approx(MONEY.sum())
    else:
        with pytest.raises(DiffxiError, match=r"has no name|states a total"):
            data.read_holdings(path, known=NAMES)


def test_weights_that_disagree_with_the_market_values_need_a_choice(written):
    path = written("asset,weight,amount", "ALD,0.3,6000", "BIR,0.7,4000")
    found = remedies(data.read_holdings, "not in proportion", path)
    assert [each.values["ALD"] for each in found.values()] == [0.6, 0.3]


@pytest.mark.parametrize("decimals", [0, 2])
def test_a_fund_s_rounded_weights_give_way_to_its_market_values(decimals):
    count = 40 if decimals == 0 else 3000
    values = pd.Series(1e9 / np.arange(1, count + 1) ** 1.3, [f"N{k}" for k in range(count)])
    weights = values / values.sum()
    fund = pd.DataFrame({"Weight (%)": (100 * weights).round(decimals), "Market Value": values})
    assert fund["Weight (%)"].sum() < 99
    np.testing.assert_allclose(data.read_benchmark(fund.rename_axis("Ticker")).values, weights)


def test_shares_that_have_multipliers_or_odd_sides_are_refused(written):
    path = written("Symbol,Quantity,Price,Multiplier", "ALD,2,50,100", "BIR,4,25,1")
    remedies(data.read_holdings, "no account of 'Multiplier'", path)
    path = written("Symbol,Side,Market Value", "ALD,Long,60", "BIR,Borrowed,40")
    remedies(data.read_holdings, "neither long nor short", path)


@pytest.mark.parametrize(
    ("headings", "unit"),
    [
        (["Symbol,TURNOVER_LACS"], 1e5),
        (["Symbol,ADV ($m)"], 1e6),
        (["Symbol,Value traded ('000)"], 1e3),
        (["Turnover in crores", "Symbol,2024-03-04"], 1e7),
        (["Ticker,ADV", "code,USD millions"], 1e6),
        (["Stock,Average daily", "code,turnover"], 1),
    ],
)
def test_volumes_are_read_in_the_unit_that_their_headings_state(written, headings, unit):
    found = data.read_volumes(written(*headings, *listed(MONEY / unit)), known=NAMES)
    np.testing.assert_allclose(found, MONEY)


def test_a_turnover_that_disagrees_with_shares_times_price_needs_its_unit(written):
    path = written("Symbol,Close,Traded,Turnover", *listed(PRICES, SHARES, MONEY / 1e5))
    found = remedies(data.read_volumes, "units of 100,000", path, known=NAMES)
    np.testing.assert_allclose(found["volumes.unit=100000"], MONEY)


@pytest.mark.parametrize(
    "headings",
    [["Volume (shares)", "Symbol,2024-03-04"], ["Symbol,Turnover (shs)"], ["Symbol,Qty"]],
)
def test_counts_of_shares_are_no_volumes(written, headings):
    remedies(data.read_volumes, "count shares", written(*headings, *listed(SHARES)), known=NAMES)


def test_one_stock_s_bars_are_no_volumes():
    bars = 40 + monthly(["Open", "High", "Low", "Close", "Volume"], 30)
    with pytest.raises(DiffxiError, match="one asset's prices"):
        data.read_volumes(bars, known=NAMES, by_date=True)


def test_small_fees_need_their_unit(written):
    path = written("Symbol,Fee rate", *listed(PRICES / 25))
    found = remedies(data.read_borrow_fees, "percent, or very few", path, known=NAMES)
    np.testing.assert_allclose(found["borrow-bps.kind=percent"], 4 * PRICES)


@pytest.mark.parametrize(
    ("read", "heading"),
    [
        (data.read_borrow_fees, "fee_bps"),
        (data.read_costs, "cost_bps"),
        (data.read_volumes, "dollar_volume"),
        (data.read_prices, "price"),
        (data.read_exposures, "beta"),
    ],
)
def test_a_list_of_the_whole_market_is_cut_before_it_is_judged(written, read, heading):
    others = [f"M{k},{k % 90 + 1}.5" for k in range(10_500)]
    path = written(f"symbol,{heading}", *others, "M7,-3", "M8,halted", *listed(PRICES))
    np.testing.assert_array_equal(np.ravel(read(path, known=NAMES)), PRICES)


def test_a_japanese_file_is_read_in_its_own_encoding_and_digits(written):
    lines = (
        "日付,トヨタ,ソニー",
        "２０２０／０１／３１,０．０１,－０．０２",
        "２０２０／０２／２９,０．０３,０．０４",
    )
    found = diffxi.read_returns(written(*lines, encoding="cp932"))
    assert found.to_dict("list") == {"トヨタ": [0.01, 0.03], "ソニー": [-0.02, 0.04]}


def test_a_factor_file_of_one_column_is_read(written):
    right = monthly(["Mom"], 36).round(4)
    rows = [f"{date:%Y%m},{100 * value:8.2f}" for date, value in right["Mom"].items()]
    years = "", "Annual Factors:", "January-December", ",Mom   ", "  2000,  9.10", "  2001, -4.20"
    found = diffxi.read_returns(written("Made up.", "", ",Mom   ", *rows, *years))
    np.testing.assert_allclose(found, right)


@pytest.mark.parametrize(("week", "year"), [("1111100", 252), ("1111110", 302), ("1111001", 252)])
def test_a_year_has_as_many_days_as_the_market_opens(week, year):
    dates = pd.bdate_range("2020-01-01", periods=120, freq="C", weekmask=week)
    assert data.parse_returns(monthly().set_axis(dates) / 5).periods_per_year == year


@pytest.mark.parametrize("mark", [{"DLRET": -0.8}, {"DLSTCD": 574}])
def test_nobody_holds_a_stock_after_its_delisting(mark, tmp_path):
    rows = monthly(periods=60).stack().rename_axis(["date", "PERMNO"]).rename("RET").reset_index()
    rows = rows[(rows["PERMNO"] != "D") | (rows["date"] < "2004-07")].copy()
    for column, value in mark.items():
        rows.loc[rows[rows["PERMNO"] == "D"].index[-1], column] = value
    given = {"history": 50, "window": 12, "rival": {"own": {"C": 0.5, "D": 0.5}}} | BRIEF
    diffxi.backtest(diffxi.read_returns(rows), out=tmp_path, **given)
    walk = diffxi.load(tmp_path)
    assert walk.weights["equal_weight"].loc["2004-06-30", "D"] == 0.25
    assert not any(weights.loc["2004-07":, "D"].any() for weights in walk.weights.values())


def test_quarters_are_compared_whichever_day_names_them():
    dates = [pd.date_range("2005", periods=40, freq=code) for code in ("QE", "QS")]
    runs = [diffxi.backtest(monthly(periods=40).set_axis(x), history=30, **BRIEF) for x in dates]
    table = diffxi.compare(runs)
    assert (table.attrs["dates"], table["return_lead"].abs().max()) == (10, 0)


@pytest.mark.parametrize(
    "ending",
    [
        "Cash,,,1000",
        "Cash,,,1000\nTotal,,,11000",
        "Total short,,,3000\nCash,,,1000\nNet asset value,,,11000",
        "Cash and equivalents,,,\nUSD,,,1000",
    ],
)
def test_cash_below_the_short_positions_is_not_short(ending, tmp_path):
    (path := tmp_path / "book.csv").write_text(
        "Symbol,Quantity,Price,Market Value\nLong positions,,,\nA,700,10,7000\nC,300,20,6000\n"
        f"Total long,,,13000\nShort positions,,,\nB,100,30,3000\n{ending}\n"
    )
    book = data.read_holdings(path, known=list("ABC"))
    assert book.total == 11_000
    np.testing.assert_allclose(book.values[list("ABC")], np.array([7, -3, 6]) / 11)


@pytest.mark.parametrize("heading", ["Side", "Position Type"])
@pytest.mark.parametrize("sides", ["Buy/Sell Short", "Long/Short Sale", "Buy/Sell", "L/SS"])
def test_the_usual_words_for_a_short_position(heading, sides, tmp_path):
    long, short = sides.split("/")
    (path := tmp_path / "book.csv").write_text(
        f"Symbol,{heading},Quantity,Price\nA,{long},100,10\nB,{short},100,30\nCash,,12000,1\n"
    )
    np.testing.assert_allclose(data.read_holdings(path).values[["A", "B"]], [0.1, -0.3])


@pytest.mark.parametrize("frequency", [None, "monthly"])
def test_a_blank_day_does_not_hide_a_split(frequency):
    days = monthly(periods=300).set_axis(pd.bdate_range("2020-01-01", periods=300)) / 5
    prices = 50 * (1 + days).cumprod()
    prices.iloc[140:, 0] *= 10
    prices.iloc[139, 0] = np.nan
    with pytest.raises(DiffxiError, match="after a gap with no price, as at a split"):
        data.read_returns(prices, frequency=frequency)


def test_zeros_after_a_total_loss_are_no_returns():
    returns = monthly(periods=24)
    returns.iloc[10, 0], returns.iloc[11:, 0], returns.iloc[5, 1] = -1, 0, 0
    found = data.read_returns(returns)
    assert found.count().tolist() == [11, 24, 24, 24]


def test_a_table_of_fees_by_date_has_the_unit_of_its_title_or_is_asked_for_one(tmp_path):
    fees, path = 0 * monthly(periods=6) + 1.5, tmp_path / "fees.csv"
    path.write_text(f"Borrow fees in % a year\n{fees.to_csv()}")
    np.testing.assert_allclose(data.read_borrow_fees(path), 150)
    fees.to_csv(path)
    found = remedies(data.read_borrow_fees, "percent, or very few basis points", path)
    np.testing.assert_allclose(found["borrow-bps.kind=percent"], 150)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("TEUR", 1e3), ("x1000", 1e3), ("MUSD", 1e6), ("百万円", 1e6), ("万元", 1e4)],
)
def test_volumes_in_the_units_of_other_markets(heading, unit):
    found = data.read_volumes(pd.DataFrame({"asset": NAMES, f"Turnover ({heading})": 50.0}))
    np.testing.assert_allclose(found, 50 * unit)


@pytest.mark.parametrize("title", ["Stocks worth over $500 million", "Market cap in millions"])
def test_a_title_about_something_else_does_not_multiply_the_volumes(title, tmp_path):
    (path := tmp_path / "adv.csv").write_text(f"{title}\nTicker,ADV (USD)\nALD,6e7\nBIR,6e7\n")
    found = remedies(data.read_volumes, "may not give the unit", path)
    np.testing.assert_allclose(found["volumes.unit=1"], 6e7)


def test_forecasts_that_are_headed_as_yearly_are_not_taken_as_monthly():
    returns, yearly = monthly(), monthly(periods=121, seed=1) / 3
    table = yearly.stack().rename("Alpha (annualised)").rename_axis(["date", "asset"]).reset_index()
    found = remedies(diffxi.fit, "look yearly", returns, table, **BRIEF)
    np.testing.assert_allclose(found["year"].next_estimate, yearly.iloc[-1] / 12)


def test_a_rate_in_basis_points_is_no_index_of_bills():
    rates = pd.DataFrame({"Rate (bps)": np.linspace(100, 500, 120)}, monthly().index)
    with pytest.raises(DiffxiError, match="in percent"):
        data.read_risk_free(rates)
    found = data.read_risk_free((rates / 100).set_axis(["Rate (% a year)"], axis=1))
    np.testing.assert_allclose(found.values, rates.iloc[:, 0] / 12e4)
