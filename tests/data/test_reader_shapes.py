"""Wide and long tables, headers, titles and notes."""

import numpy as np
import pandas as pd
import pytest

from diffxi.data import read_returns
from diffxi.errors import DataError


def long(frame, asset="ticker", value="ret"):
    return frame.rename_axis(columns=asset).stack().rename(value).reset_index()


def under_header(frame, row):
    return frame.to_csv().replace("\n", f"\n{row}\n", 1)


def bars(prices):
    """One asset's fields. Only the adjusted close gives the right returns."""
    close = prices * np.linspace(1.2, 1, len(prices))
    fields = {"Open": close - 1, "High": close + 1, "Low": close - 2, "Close": close}
    return pd.DataFrame(fields | {"Adj Close": prices, "Volume": 1000 * close.round()})


def by_ticker(market):
    fields = {name: bars(prices) for name, prices in market.prices.items()}
    return pd.concat(fields, axis=1, names=["Ticker", "Price"])


def with_sector(m):
    table = long(m.returns, "company")
    return table.assign(sector=table.company > "G")[["Date", "sector", "company", "ret"]]


DATED = {
    "newest first": lambda m: m.prices[::-1].to_csv(),
    "shuffled": lambda m: m.prices.sample(frac=1, random_state=0).to_csv(),
    "title and notes": lambda m: f"Returns, net, 2020\n\n{m.returns.to_csv()}\nSource: us, 2021\n",
    "settings above": lambda m: "Start,2015-01-01\nCount,60\n\n" + m.returns.to_csv(),
    "dates in a title": lambda m: "As of,2015-01-01,2018-01-01,2020-01-01\n" + m.returns.to_csv(),
    "statistics below": lambda m: m.returns.to_csv() + m.returns.describe().to_csv(header=False),
    "currencies": lambda m: under_header(m.prices, "Currency,USD,USD,EUR,GBP"),
    "codes": lambda m: under_header(m.prices, "Code,902172,912345,933185,944444"),
    "launches": lambda m: under_header(m.returns, "Launch,1/5/2001,3/4/2002,5/5/2005,1/1/2007"),
    "groups above": lambda m: ",Equity,,Bond,\n" + m.returns.to_csv(),
    "empty rows and columns": lambda m: m.returns.to_csv().replace(",", ",,").replace("\n", "\n\n"),
    "header on each page": lambda m: m.returns[:30].to_csv() + m.returns[30:].to_csv(),
    "row numbers": lambda m: m.prices.reset_index().to_csv(),
    "serial numbers": lambda m: (
        m.prices.reset_index().set_axis(range(101, 162)).to_csv(index_label="S.No")
    ),
    "a month column": lambda m: m.prices.assign(Month=m.prices.index.month).to_csv(),
    "date last": lambda m: m.prices.assign(Day=m.prices.index).to_csv(index=False),
    "unheaded yyyymm last": lambda m: m.prices.assign(per=m.prices.index.strftime("%Y%m")).to_csv(
        index=False
    ),
    "dates across": lambda m: m.prices.T.to_csv(),
    "dates for each asset": lambda m: pd.concat(
        [prices.reset_index() for _, prices in m.prices.items()], axis=1
    ).to_csv(index=False),
    "yfinance": lambda m: by_ticker(m).swaplevel(axis=1).to_csv(),
    "yfinance by ticker": lambda m: by_ticker(m).to_csv(),
    "fields in names": lambda m: (
        by_ticker(m).pipe(lambda t: t.set_axis([".".join(pair) for pair in t], axis=1)).to_csv()
    ),
    "long": lambda m: long(m.returns).to_csv(index=False),
    "long, numbered": lambda m: long(m.returns).to_csv(index_label="id"),
    "long, no header": lambda m: long(m.returns).to_csv(index=False, header=False),
    "long bars": lambda m: (
        pd.concat({name: bars(m.prices[name]) for name in m.prices}, names=["Ticker"])
        .swaplevel()
        .to_csv()
    ),
    "long with a sector": lambda m: with_sector(m).to_csv(index=False),
    "long with sizes": lambda m: long(m.returns, value="ret_1m").assign(size=2.5e6).to_csv(),
}


@pytest.mark.parametrize("form", DATED)
def test_dated_shapes(monthly, saved, form):
    monthly.check(read_returns(saved(DATED[form](monthly))))


UNDATED = {
    "header only": lambda m: m.returns.to_csv(index=False),
    "row labels": lambda m: m.prices.set_axis([f"T{i}" for i in range(61)]).to_csv(),
    "row numbers": lambda m: m.prices.reset_index(drop=True).to_csv(),
    "high row numbers": lambda m: m.prices.set_axis(range(10_001, 10_062)).to_csv(),
    "periods counting down": lambda m: m.prices.set_axis(range(61))[::-1].to_csv(
        index_label="Period"
    ),
}


@pytest.mark.parametrize("form", UNDATED)
def test_undated_shapes(monthly, saved, form):
    monthly.check(read_returns(saved(UNDATED[form](monthly))), dated=False)


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_no_header(monthly, saved, kind):
    read = read_returns(saved(getattr(monthly, kind).to_csv(index=False, header=False)))
    monthly.check(read, dated=False, named=False)


@pytest.mark.parametrize(
    "names",
    [
        ["<script>", "=1+1", "$x$", "[red]", "NA", "007"],
        ["a,b", "c;d", 'e"f', "g h"],
        ["7203", "6758", "9984", "0005"],
        ["1", "2", "3", "4"],
        ["2010", "2020", "2030", "2040"],
        ["Low", "2", "3", "High"],
        ["DATA", "TIME", "ID", "T"],
        ["Gold Price", "Oil Price", "Tin Price"],
    ],
    ids=lambda names: names[0],
)
def test_names_come_through_unchanged(make_market, saved, names):
    market = make_market(names=names)
    market.check(read_returns(market.returns))
    market.check(read_returns(saved(market.returns.to_parquet())))
    market.check(read_returns(saved(market.prices.to_csv())))
    market.check(read_returns(saved(long(market.returns).to_csv(index=False))))
    market.check(read_returns(saved(market.prices.to_csv(index=False))), dated=False)


def test_names_that_look_like_dates_do_not_turn_the_table(make_market, saved):
    market = make_market(names=["Mar 25", "Jun 25", "Sep 25", "Dec 25"])
    market.check(read_returns(saved(market.returns.to_csv())))
    market.check(read_returns(market.returns))


def test_one_assets_bars_are_named_after_the_file(make_market, saved):
    market = make_market(names=["ACME"])
    table = bars(market.prices.ACME)
    numbered = table.set_axis([f"{i}. {name}" for i, name in enumerate(table, 1)], axis=1)
    averages = table.assign(**{f"MA{n}": table.Close.rolling(n).mean() for n in range(2, 12)})
    for form in (table, numbered, averages):
        market.check(read_returns(saved(form.to_csv(), "ACME.csv")))


def test_table_option_names_a_field(monthly, saved):
    fields = by_ticker(monthly)
    expected = fields.xs("Close", axis=1, level=1).pct_change()[1:]
    np.testing.assert_allclose(read_returns(saved(fields.to_csv()), table="Close"), expected)


@pytest.mark.parametrize("number", [int, float])
def test_crsp(make_market, saved, number):
    market = make_market(names=["10001", "10002", "10003"])
    table = long(market.prices.pct_change().fillna(9), "PERMNO", "RET").astype({"PERMNO": number})
    table = table.assign(RET=table.RET.astype(object).mask(table.RET == 9, "C"), TICKER="X", PRC=-5)
    table = pd.concat([table, table[-2:]])  # a row for each distribution
    market.check(read_returns(saved(table.to_csv(index=False, date_format="%Y%m%d"))))


def test_long_assets_that_never_overlap_stay_apart(monthly, saved):
    early, late = monthly.returns[["Food"]][:30], monthly.returns[["Rail"]][30:]
    read = read_returns(saved(pd.concat([long(early), long(late)]).to_csv(index=False)))
    np.testing.assert_array_equal(read, pd.concat([early, late]))


def test_stacked_tables(monthly, saved, caplog):
    def table(title, frame):
        return f"\n  {title}\n" + frame.rename_axis(None).to_csv(date_format="%Y%m")

    percent = 100 * monthly.returns
    text = "Made in 202401.\n" + table("Value", percent) + table("Equal", percent / 2)
    path = saved(text + "\nCopyright 2024\n")
    monthly.check(read_returns(path))
    assert "2 'Equal'" in caplog.text
    for choice in (2, "2", "equal"):
        monthly.check(2 * read_returns(path, table=choice))
    with pytest.raises(DataError, match=r"no table is called 'Size'.*1 'Value'"):
        read_returns(path, table="Size")


def test_assets_option_orders_and_skips_faulty_columns(monthly, saved):
    path = saved(monthly.returns.assign(Mines="1.2.3").to_csv())
    for choice in ("Rail, Food", ["Rail", "Food"]):
        read = read_returns(path, assets=choice)
        np.testing.assert_array_equal(read, monthly.returns[["Rail", "Food"]])
    with pytest.raises(DataError, match=r"no asset called 'Rial'.*'Rail'"):
        read_returns(path, assets="Rial")


def test_a_column_left_out_is_named(monthly, saved, caplog):
    monthly.check(read_returns(saved(monthly.returns.assign(Note="ok", New=np.nan).to_csv())))
    assert "'Note', 'New'" in caplog.text


MONTHS = [f"{date:%b}" for date in pd.date_range("2000", periods=12, freq="MS")]
REFUSED = {
    "more than one column is called 'Food'": lambda r: r.rename(columns={"Rail": "Food"}).to_csv(),
    "row 62 has 6 cells": lambda r: r.to_csv() + "2020-02-29,0.1,0.1,0.1,0.1,0.1\n",
    "column 9, which has no name": lambda r: r.to_csv().replace(".", ","),
    "'Rail' has two values for 2020-01-31": lambda r: (
        long(r).to_csv(index=False) + "2020-01-31,Rail,0.5\n"
    ),
    "several columns of values": lambda r: long(r, value="a").assign(b=0.5).to_csv(),
    "2015-02-28 appears twice": lambda r: (
        (1000 * pd.concat([r, r]).iloc[:, :2].abs()).astype(int).to_csv()
    ),
    "columns are months": lambda r: pd.DataFrame(
        r.Food.to_numpy().reshape(5, 12), range(2015, 2020), MONTHS
    ).to_csv(),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_broken_shapes_are_refused(monthly, saved, cause):
    with pytest.raises(DataError, match=cause):
        read_returns(saved(REFUSED[cause](monthly.returns)))
