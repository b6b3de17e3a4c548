"""Vendors' layouts, rebuilt from made-up numbers."""

import io
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest
import python_calamine
import xlwt
from openpyxl.chart import LineChart, Reference

from diffxi.data import read_returns
from diffxi.errors import DataError

FOREIGN = ["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"]  # open, high, low, close and volume


def bars(close, headings=("open", "high", "low", "close", "volume"), seed=0):
    """Prices to the cent, each day opening near the last close."""
    noise = np.random.default_rng(seed).normal(0, 0.003, (3, len(close)))
    opening = close.shift().bfill() * (1 + noise[0])
    high = np.maximum(opening, close) * (1 + abs(noise[1]))
    low = np.minimum(opening, close) * (1 - abs(noise[2]))
    volume = (1e7 * abs(noise[1])).round()
    return pd.DataFrame(
        dict(zip(headings, (opening, high, low, close, volume), strict=True))
    ).round(2)


def changes(table):
    return (table / table.shift() - 1)[1:]


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    return book


def contents(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("heading", ["pct_chg", "pctChg", "%Change", "Var%", "涨跌幅", "Muutos"])
@pytest.mark.parametrize("layout", ["one asset", "newest first", "long", "two levels"])
def test_a_files_own_return_beats_a_close_that_ignores_a_bonus_issue(
    daily, saved, caplog, heading, layout
):
    unadjusted = daily.prices.copy()
    unadjusted.loc["2015-06-01":, "Food"] /= 1.7
    tables = {
        name: bars(prices)[1:].assign(
            change=prices.diff().round(2), **{heading: 100 * daily.returns[name]}
        )
        for name, prices in unadjusted.items()
    }
    table = {
        "one asset": tables["Food"],
        "newest first": tables["Food"][::-1],
        "long": pd.concat(tables, names=["code"]),
        "two levels": pd.concat(tables, axis=1),
    }[layout]
    read = read_returns(saved(table.round(4).to_csv(), "Food.csv"))
    np.testing.assert_allclose(read, daily.returns[read.columns], atol=1e-12)
    assert f"took '{heading}' over 'close'" in caplog.text
    assert "They part on 1 row: 'Food'" in caplog.text


def test_of_prices_and_returns_that_agree_the_more_exact_is_kept(daily, saved, caplog):
    table = bars(daily.prices.Énergie)
    rounded = table.assign(Move=table.close.pct_change().map("{:+.2%}".format))
    read = read_returns(saved(rounded.to_csv()))
    np.testing.assert_allclose(read.squeeze(), changes(table.close), atol=1e-12)
    read = read_returns(saved(table.assign(Move=daily.returns.Énergie).to_csv()))
    np.testing.assert_allclose(read.squeeze(), daily.returns.Énergie, atol=1e-12)
    assert not caplog.records


NO_RETURNS = {
    "change in money": lambda close: close.diff().round(2),
    "log return": lambda close: np.log(close).diff().round(6),
    "tomorrow's return": lambda close: close.pct_change().shift(-1).round(6),
    "excess return": lambda close: (close.pct_change() - 0.0004).round(6),
}


@pytest.mark.parametrize("column", NO_RETURNS)
def test_what_only_resembles_the_return_is_not_taken(make_market, saved, column):
    prices = make_market(100, "B", 0.003).prices.Food
    table = bars(100 * prices / prices.mean())
    read = read_returns(saved(table.assign(Other=NO_RETURNS[column](table.close)).to_csv()))
    np.testing.assert_allclose(read.squeeze(), changes(table.close), atol=1e-12)


def test_a_delisting_return_is_compounded_with_the_months(saved, caplog):
    last = {1: "0.1,", 2: ",-0.55", 3: "-0.2,-0.5", 4: "-0.3,-0.3", 5: "0.1,-66", 6: "C,S"}
    rows = [f"20110131,7000{n},0.01,\n20110228,7000{n},{cells}\n" for n, cells in last.items()]
    read = read_returns(saved("DATE,PERMNO,RET,DLRET\n" + "".join(rows)), kind="fractions")
    np.testing.assert_allclose(read.iloc[-1], [0.1, -0.55, -0.6, -0.3, 0.1, np.nan])
    assert "2 delisting returns" in caplog.text


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("columns", [["date", "permno"], ["name", "date"]])
def test_a_large_long_table_with_one_delisting(make_market, saved, line_end, columns):
    returns = make_market(120, names=[str(10_001 + n) for n in range(450)]).returns
    table = returns.rename_axis(index="date", columns="permno").stack().rename("ret").reset_index()
    table = table.assign(name="S" + table.permno, dlret=np.nan)
    table.loc[len(table) - 7, "dlret"] = -1
    returns.iloc[-1, -7] = -1
    text = table[[*columns, "ret", "dlret"]].to_csv(index=False, lineterminator=line_end)
    np.testing.assert_allclose(read_returns(saved(f"Title{line_end}{text}A note")), returns)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [3, 0, 1, 2, 4], [4, 2, 3, 1, 0]])
@pytest.mark.parametrize("layout", ["one asset", "long", "two levels"])
def test_bars_in_any_language_are_told_from_their_values(daily, saved, order, layout):
    tables = {name: bars(prices, FOREIGN).iloc[:, order] for name, prices in daily.prices.items()}
    table = {
        "one asset": tables["Food"],
        "long": pd.concat(tables, names=["Osake"]),
        "two levels": pd.concat(tables, axis=1),
    }[layout]
    read = read_returns(saved(table.to_csv(), "Food.csv"))
    assert list(read) == (["Food"] if layout == "one asset" else list(tables))
    np.testing.assert_allclose(read, changes(daily.prices.round(2))[read.columns], atol=1e-12)


def test_the_close_is_also_known_by_the_return_beside_it(daily, saved):
    close = daily.prices.Énergie.round(2)
    table = pd.DataFrame(
        dict(zip(FOREIGN[:4], (close + d for d in (-0.1, 0.3, -0.3, 0)), strict=True))
    )
    table["Muutos"] = (100 * close.pct_change()).round(2)
    read = read_returns(saved(table.round(2).to_csv()))
    np.testing.assert_allclose(read.squeeze(), changes(close), atol=1e-12)


def test_share_classes_of_one_fund_are_not_bars(daily):
    fees = np.outer(np.arange(301), [0, 1e-5, 2e-5, 3e-5])
    classes = pd.DataFrame(daily.prices[["Food"]].to_numpy() * (1 - fees), daily.prices.index)
    np.testing.assert_allclose(read_returns(classes), changes(classes), atol=1e-12)


def test_a_field_can_still_be_had_by_its_heading(daily, saved):
    path = saved(bars(daily.prices.Food, ["开盘", "最高", "最低", "收盘", "成交量"]).to_csv())
    np.testing.assert_array_equal(read_returns(path, assets="收盘"), read_returns(path))


@pytest.fixture
def yearly(make_market):
    return make_market(16, "YE", 0.1, ["Shares", "Bills", "Metal"], "2004")


def by_year(*tables):
    return [
        [date.year, *row] for date, *row in pd.concat(tables, axis=1, join="inner").itertuples()
    ]


def test_the_dated_table_is_taken_from_between_a_calculator_and_averages(yearly, saved):
    inputs = [[f"Input {n}", None, None, 100 + n] for n in range(8)]
    averages = [[], ["Averages"], ["2005-2020", 0.01, 0.02, 0.03], ["2011-2020", 0.02, 0.03, 0.01]]
    rows = [["Calculator"], *inputs, [], ["Year", *yearly.returns], *by_year(yearly.returns)]
    yearly.check(read_returns(saved(contents(workbook(rows + averages)))))


def test_groups_of_columns_are_fields(yearly, saved):
    groups = [None, "Yearly returns on", None, None, "Worth of 100", None, None]
    rows = [
        groups,
        ["Year", *yearly.returns, *yearly.prices],
        *by_year(yearly.returns, yearly.prices),
    ]
    path = saved(contents(workbook(rows)))
    yearly.check(read_returns(path))
    np.testing.assert_allclose(read_returns(path, table="Worth of 100"), yearly.returns[1:])


def test_a_chart_is_passed_over_and_months_may_be_numbers(make_market, saved):
    market = make_market(26, names=["Stocks", "Bonds"], start="1871")
    rows = [
        [date.year + date.month / 100, *prices, date.year + (date.month - 0.5) / 12]
        for date, *prices in market.prices.itertuples()
    ]
    header = [["Data"], [None, None, None, "Date"], ["Date", "Stocks", "Bonds", "Fraction"]]
    book = workbook([*header, *rows, [None, "The last price is provisional"]])
    chart = LineChart()
    chart.add_data(Reference(book.active, 2, 4, 3, 30))
    book.create_chartsheet("Plot", 0).add_chart(chart)
    book.active = 1
    market.check(read_returns(saved(contents(book))))


def test_a_heading_over_several_rows_is_joined(make_market, saved):
    market = make_market(names=["Stock Price", "Real Price", "Total Real Price"])
    header = [
        [None, None, None, "Total"],
        [None, "Stock", "Real", "Real"],
        ["Date", *3 * ["Price"]],
    ]
    market.check(read_returns(saved(contents(workbook([*header, *market.prices.itertuples()])))))


def test_stacked_headings_that_repeat_words_are_not_groups(make_market, saved):
    names = ["S&P Comp. P", "Real Price", "Total Return Price", "Real Earnings", "Scaled Earnings"]
    market = make_market(names=names)
    header = zip(*([None, None, *name.split()][-3:] for name in ["Date", *names]), strict=True)
    path = saved(contents(workbook([*header, *market.prices.itertuples()])))
    market.check(read_returns(path))
    np.testing.assert_allclose(read_returns(path, assets=names[2]), market.returns[names[2:3]])


@pytest.mark.parametrize("labels", [["ISIN"], ["NAME", "ISIN"], ["NAME", "ISIN", "CURRENCY"]])
def test_years_across_the_top_after_any_labels(yearly, saved, labels):
    table = yearly.prices.T.set_axis(yearly.prices.index.year, axis=1)
    known = {"NAME": table.index + " plc", "ISIN": table.index, "CURRENCY": "GBP"}
    table = table.assign(**known)[[*labels, *table]].reset_index(drop=True)
    for source in (table, saved(table.to_csv(index=False))):
        yearly.check(read_returns(source))


def bloomberg(market, cells):
    words, codes = ["Last Price", "Return on Equity", "Current Cap"], ["PX_LAST", "ROE", "MKT_CAP"]
    rows = [
        ["Start Date", market.prices.index[0]],
        [],
        [cell for name in market.prices for cell in (None, name, None, None)],
        *(["Dates", *fields] * market.prices.shape[1] for fields in (words, codes)),
    ]
    for date, *prices in market.prices.itertuples():
        rows.append([cell for price in prices for cell in cells(date, price)])
    return contents(workbook(rows))


@pytest.mark.parametrize("names", [["ALD US Equity"], ["ALD US Equity", "BIR US Equity"]])
def test_bloombergs_block_for_each_ticker(make_market, saved, names):
    market = make_market(14, names=names)
    path = saved(bloomberg(market, lambda date, price: (date, price, 12.5, 310 * price)))
    market.check(read_returns(path))


def test_formulas_saved_without_their_add_in(monthly, saved):
    with pytest.raises(DataError, match=r"#NAME\?.*add-in"):
        read_returns(saved(bloomberg(monthly, lambda *_: 4 * ["#NAME?"])))


def test_an_xls_whose_directory_is_out_of_order(monthly, saved):
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("Levels"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for i, row in enumerate([("Date", *monthly.prices), *monthly.prices.itertuples()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *([style] if i and not j else []))
    content = bytearray(contents(book))
    # A second, empty stream whose longer name belongs to the right of Workbook, put to its left.
    entry = content.rindex("Workbook".encode("utf-16-le"))
    name = "\x05SummaryInformation\0".encode("utf-16-le")
    struct.pack_into("<64sHBBiii", content, entry + 128, name, len(name), 2, 1, -1, -1, -1)
    struct.pack_into("<i", content, entry + 68, 2)
    try:
        python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except python_calamine.CalamineError:
        monthly.check(read_returns(saved(bytes(content))))
    else:
        pytest.skip("this version of calamine opens such files itself")


def test_a_repeated_name_that_is_not_chosen_is_no_matter(monthly, saved):
    path = saved(monthly.returns.rename(columns={"Rail": "Mines"}).to_csv())
    read = read_returns(path, assets="Énergie,Food")
    np.testing.assert_array_equal(read, monthly.returns[["Énergie", "Food"]])
