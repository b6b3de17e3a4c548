"""Brokers' and funds' files, in which evidence must tell what each row and column is."""

import contextlib
import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from diffxi import data
from diffxi.data.reader.choices import parse_choices
from diffxi.errors import DataError, InputError
from tests.support import remedies

KNOWN = ["ALD", "BIR", "CED"]
BOOK = {"ALD": 6000, "BIR": 3000, "Cash": 1000}
HEDGED = {"ALD": 6000, "BIR": -3000, "Cash": 7000}
INVESTED = {"ALD": 6000, "BIR": 3000}
STATEMENT = """\
"Symbol","Description","Qty","Price","Market Value","Cost Basis","% Of Account","Ex-Div Date",
"ALD","ALDER FUND","{0}","$120.00","${1:,}.00","$5,000.00","60%","3/17/2022",
"BIR","BIRCH FUND","{2}","$30.00","${3:,}.00","$3,500.00","30%","2/24/2022",
"Cash & Cash Investments","--","--","--","${4:,}.00","--","10%","--",
"Account Total","--","--","--","${5:,}.00","$8,500.00","--","--",
"""


def account(share):
    return STATEMENT.format(*(round(share * n) for n in (50, 6000, 100, 3000, 1000, 10_000)))


def lines(text):
    """Rows are written on one line, with " / " between them."""
    return text.replace(" / ", "\n") + "\n"


def amounts(held):
    return (held.values * held.total).rename({held.cash: "Cash"}).round(6).to_dict()


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(writer, sheet_name=name, index=False)
    return buffer.getvalue()


def offers(message):
    """Each `--read` with a value, as a shell would pass it on."""
    found = re.findall(r"""--read ([\w.-]+=(?:"[^"]*"|'[^']*'|[^ ]*[^ ,.]))""", str(message))
    return [shlex.split(each)[0] for each in found]


HOLDINGS = {
    "a total and cash": (f'"Positions, 04/29/2022"\n\n{account(1)}', BOOK),
    "two accounts": (f"First account\n{account(0.4)}\n\nSecond account\n{account(0.6)}", BOOK),
    "an empty account": (f"First account\n{account(0)}\n\nSecond account\n{account(1)}", BOOK),
    "accounts in a column": (
        "Account,Symbol,Value,Weight / 1,ALD,5000,100% / 2,ALD,1000,20% / 2,BIR,3000,60% / "
        "2,Cash,1000,20%",
        BOOK,
    ),
    "tax lots": (
        "Symbol,Quantity,Date Acquired,Cost Basis,Current Value,Gain % / "
        "ALD,30,Mar-14-2019,2000,3600,80% / ALD,20,Jul-22-2021,1600,2400,50% / "
        "BIR,100,Oct-19-2020,4000,3000,-25%",
        INVESTED,
    ),
    "lots under a plain date": (
        "asset,date,amount / ALD,2019-03-14,3600 / BIR,2020-10-19,3000 / ALD,2021-07-22,2400",
        INVESTED,
    ),
    "lots under their sum": (
        "Symbol,Acquired,Market Value / ALD,,6000 / ALD,2019-03-14,3600 / ALD,2021-07-22,2400 / "
        "BIR,,3000 / BIR,2020-10-19,3000",
        INVESTED,
    ),
    "lots beneath their position": (
        "Symbol,Qty,Value / ALD,50,6000 / 03/14/2019,30,3600 / 07/22/2021,20,2400 / BIR,100,3000",
        INVESTED,
    ),
    "lots that do not repeat their name": (
        "Symbol,Acquired,Value / ALD,2019-03-14,3600 / ,2021-07-22,2400 / BIR,2020-10-19,3000",
        INVESTED,
    ),
    "bonds": (
        "Ticker,Face Value,Price,Market Value / ALD,6250,96,6000 / BIR,3000,100,3000",
        INVESTED,
    ),
    "a history": (
        "date,asset,amount / 2022-03-31,ALD,1 / 2022-03-31,BIR,2 / 2022-03-31,CED,2 / "
        "2022-04-29,ALD,6000 / 2022-04-29,BIR,3000",
        INVESTED,
    ),
    "positions, then trades": (
        "Account Number,Investment Name,Symbol,Shares,Share Price,Total Value, / "
        "11,ALDER,ALD,50,120.00,6000.00, / 11,BIRCH,BIR,100,30.00,3000.00, /  /  / "
        "Account Number,Trade Date,Transaction Type,Symbol,Shares,Share Price,Net Amount, / "
        + " / ".join(f"11,0{month}/22/2021,Buy,ALD,5,118.0,-590.0," for month in range(1, 10)),
        INVESTED,
    ),
    "sections named in the first column": (
        "Statement,Header,Field Name,Field Value / Statement,Data,Title,Activity / "
        "Positions,Header,Kind,Symbol,Quantity,Mult,Cost Price,Cost Basis,Close Price,Value / "
        "Positions,Data,Summary,ALD,50,1,100,5000,120,6000 / "
        "Positions,Data,Lot,ALD,50,1,100,5000,120,6000 / "
        "Positions,Data,Summary,BIR,100,1,42,4200,30,3000 / Positions,Total,,,,,,9200,,9000 / "
        "Trades,Header,Kind,Symbol,Date/Time,Quantity,T. Price,Proceeds / "
        'Trades,Data,Order,ALD,"2022-03-14, 10:01:00",50,100,-5000',
        INVESTED,
    ),
    "a summary, then positions": (
        "Account Type,Account #,Beginning mkt Value,Ending mkt Value / Joint,A0,8500,9000 / ,,, / "
        "Symbol/CUSIP,Description,Quantity,Price,Beginning Value,Ending Value / A0,,,,, / "
        "Stocks,,,,, / ALD,ALDER,50,120,5600,6000 / BIR,BIRCH,100,30,2900,3000 / ,,,,, / "
        "SubTotal of Stocks,,,,,9000",
        INVESTED,
    ),
    "a summary by name": (
        "Name,Market Value / Equities,9000 / Money,1000 /  / "
        "Ticker,Market Value / ALD,6000 / BIR,3000 / Cash,1000",
        BOOK,
    ),
    "asset classes with their own columns": (
        "Shares / Ticker,Quantity,Market Value / ALD,50,6000 / Total,,6000 /  / Bonds / "
        "Ticker,Coupon,Maturity,Market Value / BIR,4.5,2031-05-15,3000 / Total,,,3000",
        INVESTED,
    ),
    "subtotals and a total on top": (
        "asset,amount / Grand Total,10000 / ALD,6000 / BIR,3000 / Total Equity,9000 / Cash,1000 / "
        "Subtotal,1000",
        BOOK,
    ),
    "a total of every column": (
        "asset,price,shares / ALD,120,50 / BIR,30,100 / Total,150,150",
        INVESTED,
    ),
    "a total without a name": ("asset,amount / ALD,6000 / BIR,3000 / ,9000", INVESTED),
    "a total in other words": ("asset,amount / ALD,6000 / BIR,3000 / Net Assets,9000", INVESTED),
    "in Dutch, with two currencies": (
        "Product,Symbool/ISIN,Aantal,Slotkoers,Lokale waarde,,Waarde in EUR / "
        'CASH & CASH FUND (EUR),,,,EUR,"1000,00","1000,00" / '
        'ALDER NV,ALD,50,"120,00",EUR,"6000,00","6000,00" / '
        'BIRCH CORP,BIR,100,"33,00",USD,"3300,00","3000,00"',
        BOOK,
    ),
    "values before and after conversion": (
        "Symbol,Currency,Quantity,Price,Value,Value in EUR / ALD,EUR,50,120,6000,6000 / "
        "BIR,USD,100,33,3300,3000",
        INVESTED,
    ),
    "a money market fund and pending trades": (
        "Symbol,Description,Quantity,Last Price,Current Value,Type / "
        "SWEEP**,HELD IN MONEY MARKET,,,$1200.00,Cash / ALD,ALDER,50,$120.00,$6000.00,Cash / "
        "BIR,BIRCH,100,$30.00,$3000.00,Cash / Pending Activity,,,,-$200.00,",
        BOOK,
    ),
    "shares and prices": (
        "Symbol,Current Price,Date,Open,Volume,Trade Date,Purchase Price,Quantity / "
        "ALD,120,2022/04/29,119,150300,20210315,100,50 / BIR,30,2022/04/29,31,981,20210621,42,60 / "
        "BIR,30,2022/04/29,31,981,20211018,37,40",
        INVESTED,
    ),
    "an amount that buys whole shares": (
        "asset,amount,price / ALD,6000.5,120.01 / BIR,3001,30.01",
        {"ALD": 6000.5, "BIR": 3001},
    ),
    "shares held": ("Ticker,Shares Held,Price / ALD,50,120 / BIR,100,30 / Cash,1000,", BOOK),
    "an amount of shares": (
        "asset,Amount,Price,Market Value / ALD,50,120,6000 / BIR,100,30,3000",
        INVESTED,
    ),
    "headings in no known language": (
        "Osake;Määrä;Hinta;Arvo / ALD;50;120,5;6025 / BIR;100;30,25;3025",
        {"ALD": 6025, "BIR": 3025},
    ),
    "sides": ("asset,side,amount / ALD,Long,6000 / BIR,Short,3000 / Cash,,7000", HEDGED),
    "sides that are signed too": (
        "asset,L/S,amount / ALD,L,6000 / BIR,S,-3000 / Cash,,7000",
        HEDGED,
    ),
    "a short told by its shares": (
        "asset,shares,market value / ALD,50,6000 / BIR,-100,3000 / Cash,,7000",
        HEDGED,
    ),
    "sides as sections": (
        "Long positions / asset,amount / ALD,6000 / Cash,7000 /  / "
        "Short positions / asset,amount / BIR,3000",
        HEDGED,
    ),
    "sides as subheadings": (
        "asset,amount / Long / ALD,6000 / Cash,7000 / Short / BIR,3000",
        HEDGED,
    ),
    "sides among other types": (
        "asset,Position Type,amount / ALD,LONG,6000 / BIR,SHORT,3000 / Cash,Cash,7000",
        HEDGED,
    ),
    "a column for each side": (
        "asset,Long Value,Short Value / ALD,6000, / BIR,,3000 / Cash,7000,",
        HEDGED,
    ),
    "a separator after each row, but not the header": (
        "Account,Symbol,Price Change,Current Value,Gain / Z1,ALD,1,6000,30, / Z1,BIR,-1,3000,10,",
        INVESTED,
    ),
    "cash and its total": (
        "asset,amount / ALD,6000 / BIR,3000 / Cash,1000 / Total Cash,1000",
        BOOK,
    ),
    "lots held for a short term": (
        "asset,Term,amount / ALD,Long,6000 / BIR,Short,3000",
        INVESTED,
    ),
    "cash without a weight": (
        "asset,weight,amount / ALD,0.6667,6000 / BIR,0.3333,3000 / Cash,,1000",
        BOOK,
    ),
    "rounded weights": ("asset,weight,amount / ALD,67%,6000 / BIR,33%,3000", INVESTED),
    "an amount that failed": (
        "asset,shares,price,value / ALD,50,120,6000 / BIR,100,30,#N/A",
        INVESTED,
    ),
}


@pytest.mark.parametrize("known", [KNOWN, None], ids=["known", "unknown"])
@pytest.mark.parametrize("case", HOLDINGS)
def test_holdings(saved, case, known):
    text, expected = HOLDINGS[case]
    assert amounts(data.read_holdings(saved(lines(text)), known=known)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("asset,amount / ALD,6000 / BIR,3000 / Bestand,9000", INVESTED),
        ("asset,amount / Trees,9000 / ALD,6000 / BIR,3000 / Cash,1000", BOOK),
        ("asset,amount / ALD,6000 / BIR,3000 / USD,1000", BOOK),
        ("Name,Value / Trees,9000 /  / Kennung,Anzahl,Kurs / ALD,50,120 / BIR,100,30", INVESTED),
        ("asset,amount / Trees,9000 / ALD,6000 / BIR,3000 / Bush,5 / CED,5", INVESTED | {"CED": 5}),
        ("Ticker,Kennung,amount / A1,ALD,6000 / B1,BIR,3000", INVESTED),
        (
            "Name,Kennung,Kauf,Wert / Alder,ALD,14.03.2019,6000 / Birch,BIR,19.10.2020,3000",
            INVESTED,
        ),
        ("asset,amount / ALD,6000 / BIR,3000 / CED,9000", INVESTED | {"CED": 9000}),
        (
            "asset,price,shares,value / ALD,120,50,6000 / BIR,30,100,3000 / OLD,90,100,9000",
            INVESTED | {"OLD": 9000},
        ),
    ],
)
def test_the_known_assets_tell_the_column_of_names_and_the_totals(saved, text, expected):
    assert amounts(data.read_holdings(saved(lines(text)), known=KNOWN)) == expected


def drawn_statement(random):
    """A broker's export in a layout drawn at random, and the amounts that it holds."""
    names = [f"T{number}X" for number in range(random.integers(2, 9))]
    lots = pd.DataFrame({"Symbol": sorted([*names, *random.choice(names, random.integers(3))])})
    lots["Price"] = lots.Symbol.map(
        dict(zip(names, random.uniform(5, 300, 9).round(2), strict=False))
    )
    lots["Quantity"] = random.integers(2, 900, len(lots))
    lots["Market Value"] = (lots.Quantity * lots.Price).round(2)
    lots["Cost Basis"] = (lots["Market Value"] * random.uniform(0.5, 1.5, len(lots))).round(2)
    lots["Acquired"] = pd.date_range("2019-01-15", periods=len(lots), freq="47D").astype(str)
    lots["Description"] = lots.Symbol + " HOLDINGS INC"
    held = lots.groupby("Symbol")["Market Value"].sum().to_dict() | {"Cash": 1234.5}
    total = sum(held.values())
    label = random.choice(["Symbol", "Description"])
    rest = {"Cash & Equivalents": 1234.5, random.choice(["Total", "Net Worth", "TOTAL:"]): total}
    rest = pd.DataFrame({label: rest.keys(), "Market Value": rest.values()})
    table = pd.concat([lots, rest[: random.integers(1, 3)]])
    table["% of Account"] = (100 * table["Market Value"] / total).round(2)
    optional = ["Price", "Quantity", "Cost Basis", "Acquired", "% of Account"]
    table = table.drop(columns=random.choice(optional, random.integers(4)))
    table = table.sample(frac=1, axis=1, random_state=random)
    table = table.rename(columns={"Symbol": random.choice(["Symbol", "Tunnus"])})
    sep, decimal = random.choice([(",", "."), (";", ","), ("\t", ".")])
    text = table.to_csv(index=False, sep=sep, decimal=decimal, na_rep=random.choice(["", "--"]))
    return random.choice(["", "Positions\n\n"]) + text + random.choice(["", "\nEnd.\n"]), held


def test_statements_drawn_at_random(saved):
    random = np.random.default_rng(0)
    for _ in range(25):
        text, held = drawn_statement(random)
        read = data.read_holdings(saved(text), known=set(held) - {"Cash"})
        assert amounts(read) == pytest.approx(held), text


def test_a_stranger_that_is_half_of_the_weights_is_no_total():
    weights = {"ALD": 0.3, "BIR": 0.2, "OLD": 0.5}
    assert data.read_holdings(weights, known=KNOWN).values.to_dict() == weights


@pytest.mark.parametrize("total", ["Total", "TOTAL", "Account Total"])
def test_a_total_that_the_rows_do_not_reach_is_refused(saved, total):
    path = saved(lines(f"asset,amount / ALD,6000 / BIR,3000 / {total},12000"))
    skipped, *_ = remedies(data.read_holdings, "12,000.*9,000", path, known=KNOWN).values()
    assert amounts(skipped) == INVESTED


def test_cash_above_the_list_is_named(saved, caplog):
    data.read_holdings(saved(lines("Cash,1000 /  / asset,amount / ALD,6000 / BIR,3000")))
    assert "left out rows that are not data, from row 1: 'Cash'" in caplog.text


def test_shares_are_valued_at_the_prices_given(saved, caplog):
    prices = data.read_prices(
        saved(lines("date,ALD,BIR,CED / 2022-04-28,1,1,1 / 2022-04-29,120,30,7"))
    )
    for text in (
        "asset,shares / ALD,20 / BIR,-100 / ALD,30 / Cash,7000",
        "asset,shares,value / ALD,50,5900 / BIR,-100,-2900 / Cash,,7000",
    ):
        held = data.read_holdings(saved(lines(text)), prices=prices)
        assert amounts(held) == HEDGED
        assert held.shares.to_dict() == {"ALD": 50, "BIR": -100}
        assert held.prices.to_dict() == {"ALD": 120, "BIR": 30, "CED": 7}
    split = saved(lines("asset,shares,value / ALD,50,5900 / BIR,-100,-1500 / Cash,,7000"))
    (held,) = remedies(data.read_holdings, "'BIR' are far", split, prices=prices).values()
    assert amounts(held) == HEDGED
    with pytest.raises(DataError, match=r"no price for 'ELM'.*--prices"):
        data.read_holdings(saved(lines("asset,shares / ALD,20 / ELM,5")), prices=prices)


def values_of(result):
    values = result if isinstance(result, pd.Series | pd.DataFrame) else result.values
    return values.iloc[-1] if values.ndim == 2 else values


@pytest.mark.parametrize("dated", [False, True], ids=["list", "by date"])
@pytest.mark.parametrize(
    ("read", "own", "other"),
    [
        (data.read_holdings, "Portfolio Weight", "Benchmark Weight"),
        (data.read_holdings, "Current Weight", "Target Weight"),
        (data.read_holdings, "Portfolio", "Benchmark"),
        (data.read_weights, "Portfolio Weight", "Benchmark Weight"),
        (data.read_weights, "Weight", "Active Weight"),
        (data.read_benchmark, "Benchmark Weight", "Weight"),
        (data.read_benchmark, "Index Weight", "Fund Weight"),
    ],
)
def test_weights_beside_anothers(caplog, read, own, other, dated):
    table = pd.DataFrame({"asset": KNOWN, other: [0.2, 0.2, 0.6], own: [0.5, 0.4, 0.1]})
    if dated:
        table = pd.concat(table.assign(date=day) for day in ("2022-03-31", "2022-04-29"))
    assert values_of(read(table)).tolist() == pytest.approx([0.5, 0.4, 0.1])
    assert f"and not {other!r}" in caplog.text


MEMBERS = {
    "a fund's ticker beside the holdings'": (
        "Fund Ticker,Security Identifier,Holding Ticker,Shares/Par Value,MarketValue,Weight,Name,"
        'Sector,Date / FNDX,901,ALD ,"4,000","60,000.00",60.0,Alder,Wood,04/29/2022 / '
        'FNDX,9B2,BIR ,"600","30,000.00",30.0,Birch,Bark,04/29/2022 / '
        'FNDX,903,CED ,"410","10,000.00",10.0,Birch,Bark,04/29/2022'
    ),
    "in German": (
        'Stand,"29.Apr.2022" / \xa0 / Emittententicker,Name,Sektor,Anlageklasse,Marktwert,'
        'Gewichtung (%),Kurs / ALD,ALDER AG,Wood,Aktien,"6.000,00","60,00","120,50" / '
        'BIR,BIRCH,Bark,Aktien,"3.000,00","30,00","40,10" / '
        'CED,BIRCH,Bark,Aktien,"1.000,00","10,00","41,30"'
    ),
    "an index's code beside its members'": (
        "Date,Index Code,Index Name,Constituent Code,Constituent Name,Sector,Weight(%) / "
        "2022-04-29,009900,Trees,ALD,Alder,Wood,60 / 2022-04-29,009900,Trees,BIR,Birch,Bark,30 / "
        "2022-04-29,009900,Trees,CED,Cedar,Bark,10"
    ),
    "rights without tickers": (
        "Ticker,Name,Sector,Weight (%) / ALD,Alder,Wood,60 / BIR,Birch,Bark,30 / "
        "CED,Cedar,Bark,10 / -,A RIGHTS,Wood,0 / -,B RIGHTS,Bark,0"
    ),
    "sections": (
        "Trees fund /  / Equity,as of 04/29/2022 /  / "
        ",SEDOL,TICKER,% OF FUNDS*,SECTOR,MARKET VALUE* / "
        ",X1,ALD,59.40%,Wood,$6000 / ,X2,BIR,29.70%,Bark,$3000 / ,X3,CED,9.90%,Bark,$1000 /  /  / "
        "Fixed income,as of 04/29/2022 /  / "
        ",SEDOL,TICKER,% OF FUNDS*,MARKET VALUE*,MATURITY DATE /  /  / "
        "Short-term reserves,as of 04/29/2022 /  / ,SEDOL,TICKER,% OF FUNDS*,MARKET VALUE* / "
        ",---,---,1.00%,$101"
    ),
    "dates of joining": (
        "Symbol,Sector,Date,Weight / ALD,Wood,1976-08-09,0.6 / BIR,Bark,1957-03-04,0.3 / "
        "CED,Bark,2012-12-31,0.1"
    ),
}


@pytest.mark.parametrize("case", MEMBERS)
def test_a_funds_file_gives_its_members_and_their_sectors(saved, case):
    path = saved(lines(MEMBERS[case]))
    for read in (data.read_benchmark, data.read_holdings):
        weights = values_of(read(path))[KNOWN]
        assert (weights / weights.sum()).tolist() == pytest.approx([0.6, 0.3, 0.1])
    assert data.read_sectors(path).to_dict() == {"ALD": "Wood", "BIR": "Bark", "CED": "Bark"}


@pytest.mark.parametrize("least", ["0.00%", "<0.01%"])
def test_market_values_give_the_digits_that_weights_lose(saved, caplog, least):
    text = f"asset,value,weight / ALD,60000,60.00% / BIR,39996,40.00% / CED,4,{least}"
    weights = data.read_benchmark(saved(lines(text))).values
    np.testing.assert_allclose(weights, [0.6, 0.39996, 0.00004])
    assert "rounded" in caplog.text


def test_market_values_do_not_replace_capped_weights(saved):
    text = "asset,market cap,weight / ALD,9000,0.5 / BIR,600,0.3 / CED,400,0.2"
    assert data.read_benchmark(saved(lines(text))).values.tolist() == [0.5, 0.3, 0.2]


@pytest.mark.parametrize("read", [data.read_benchmark, data.read_weights, data.read_holdings])
@pytest.mark.parametrize(
    "text",
    [
        "asset,weight / ALD,0.6 / BIR,#N/A / CED,0.4",
        "asset,name,weight / ALD,Alder,0.6 / BIR,Birch, / CED,Cedar,0.4",
        "date,ALD,BIR,CED / 2022-03-31,0.5,0.1,0.4 / 2022-04-29,0.6,#N/A,0.4",
    ],
)
def test_a_member_without_a_value_is_named(saved, caplog, read, text):
    if read is data.read_holdings:
        (found,) = remedies(read, "no value for 'BIR'", saved(lines(text)), known=KNOWN).values()
        assert found.values.to_dict() == {"ALD": 0.6, "CED": 0.4}
        return
    assert values_of(read(saved(lines(text)))).dropna().to_dict() == {"ALD": 0.6, "CED": 0.4}
    assert "'BIR'" in caplog.text


def test_a_date_that_each_member_keeps_is_not_the_rows(saved):
    text = "Added,asset,weight,Stichtag / 2010-01-04,ALD,0.5,2021-01-31"
    text += " / 2011-01-03,BIR,0.5,2021-01-31"
    text += " / 2010-01-04,ALD,0.4,2021-02-28 / 2011-01-03,BIR,0.6,2021-02-28"
    assert data.read_benchmark(saved(lines(text))).values.ALD.tolist() == [0.5, 0.4]


def test_a_rival_by_date_has_sides_and_totals():
    day = pd.DataFrame(
        {"asset": [*KNOWN, "Total"], "side": ["Long", "Short", "Long", ""], "weight": [9, 2, 3, 10]}
    )
    table = pd.concat(day.assign(date=date) for date in ("2022-03-31", "2022-04-29"))
    read = data.read_weights(table.assign(weight=table.weight / 10))
    assert read.values.to_dict("list") == {"ALD": [0.9] * 2, "BIR": [-0.2] * 2, "CED": [0.3] * 2}


@pytest.mark.parametrize("known", [KNOWN, None], ids=["known", "unknown"])
@pytest.mark.parametrize(
    "text",
    [
        "ALD,BIR,CED",
        "ALD; BIR; CED",
        "ALD,BIR / CED",
        "ticker / ALD,BIR,CED",
        "ticker,added / ALD,2020-01-31 / BIR,2020-01-31 / CED,2021-01-29 / ALD,2021-01-29",
    ],
)
def test_a_restricted_list_in_any_shape(saved, text, known):
    bounds = data.read_bounds(saved(lines(text)), known=known)
    assert bounds.max_weight.to_dict() == dict.fromkeys(KNOWN, 0)


def test_a_restricted_list_between_spaces(saved):
    assert list(data.read_bounds(saved("ALD BIR CED"), known=KNOWN).index) == KNOWN


def test_sectors_are_spelled_as_they_were_before(caplog):
    sectors = data.read_sectors({"ALD": "TECH", "BIR": "Food"}, spellings=["Tech"])
    assert sectors.tolist() == ["Tech", "Food"]
    assert "'TECH' for 'Tech'" in caplog.text


def test_sectors_by_date_are_each_assets_latest(saved, caplog):
    text = "date,asset,sector / 2021-01-31,ALD,Wood / 2021-01-31,BIR,Bark / 2021-02-28,ALD,Leaf"
    assert data.read_sectors(saved(lines(text))).to_dict() == {"ALD": "Leaf", "BIR": "Bark"}
    assert "latest" in caplog.text


def test_prices_are_the_last_close_as_it_was_quoted(monthly, saved):
    fields = {
        "Adj Close": 0.9 * monthly.prices,
        "Close": monthly.prices,
        "Open": monthly.prices + 1,
    }
    table = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    assert data.read_prices(saved(table.to_csv())).to_dict() == monthly.prices.iloc[-1].to_dict()


def test_a_market_neutral_book_takes_the_value_given():
    book = {"ALD": 5000, "BIR": -5000}
    with pytest.raises(DataError, match="--portfolio-value"):
        data.read_holdings(book)
    assert data.read_holdings(book, value=1e4).values.tolist() == [0.5, -0.5]


def test_sectors_that_are_all_dashes(saved):
    with pytest.raises(DataError, match="every sector is blank"):
        data.read_sectors(
            saved(lines("Name,Ticker,Sector,Currency / Alder,ALD,-,USD / B,BIR,-,USD"))
        )


def test_costs_by_date():
    costs = pd.DataFrame({"ALD": [5.0, 7], "BIR": [9.0, 3]}, pd.date_range("2022", periods=2))
    for table in (costs, costs.stack().rename_axis(["date", "asset"]).rename("cost")):
        np.testing.assert_array_equal(data.read_costs(table, by_date=True), costs)
        assert data.read_costs(table).to_dict() == {"ALD": 7, "BIR": 3}


TWO = {"asset": ["ALD", "BIR"]}
# Each has the reader, the file, and for each --read that its refusal offers, the value of ALD.
UNDECIDED = {
    "two weights": (
        data.read_weights,
        "asset,Current Weight,Target Weight / ALD,0.6,0.3 / BIR,0.4,0.7",
        [0.6, 0.3],
    ),
    "two values": (
        data.read_holdings,
        "asset,Value $US,Value (2021) / ALD,6000,3000 / BIR,4000,7000",
        [0.6, 0.3],
    ),
    "two unknown columns": (
        data.read_holdings,
        "asset,a,b / ALD,6000,300 / BIR,4000,700",
        [0.6, 0.3],
    ),
    "headings over two rows": (
        data.read_weights,
        ",Old,Own / asset,Weight,Weight / ALD,0.6,0.3 / BIR,0.4,0.7",
        [0.6, 0.3],
    ),
    "money or shares": (
        data.read_holdings,
        "asset,Amount,Price / ALD,60,1 / BIR,40,3.5",
        [0.6, 0.3],
    ),
    "two lists": (
        data.read_holdings,
        "March / asset,amount / ALD,6000 / BIR,4000 /  / "
        "April / asset,amount / ALD,3000 / BIR,7000",
        [0.6, 0.3, 0.45],
    ),
    "two sheets": (
        data.read_holdings,
        workbook(Ours=TWO | {"amount": [6000, 4000]}, Theirs=TWO | {"amount": [3000, 7000]}),
        [0.6, 0.3, 0.45],
    ),
    "a history or lots": (
        data.read_holdings,
        "date,asset,amount / 2022-01-31,ALD,3000 / 2022-02-28,CED,2000 / 2022-03-31,ALD,3000 / "
        "2022-03-31,BIR,2000",
        [0.6, 0.6],
    ),
    "the weights of two accounts": (
        data.read_holdings,
        "account,asset,weight / X,ALD,0.6 / X,BIR,0.4 / Y,ALD,0.3 / Y,BIR,0.7",
        [0.6, 0.3],
    ),
    "two indices": (
        data.read_benchmark,
        "index,asset,weight / X,ALD,0.6 / X,BIR,0.4 / Y,ALD,0.3 / Y,BIR,0.7",
        [0.6, 0.3],
    ),
    "a ticker of two companies": (
        data.read_benchmark,
        "Ticker,Weight,ISIN / ALD,50,ALD / BIR,30,X2 / BIR,20,X3",
        [0.5, 0.5, 0.625],
    ),
    "a ticker of two holdings": (
        data.read_holdings,
        "Ticker,amount,ISIN / ALD,500,ALD / BIR,300,X2 / BIR,200,X3",
        [0.5, 0.5],
    ),
    "a rival in money": (data.read_weights, "asset,amount / ALD,6000 / BIR,4000", [0.6]),
    "some signs": (data.read_weights, "asset,weight / ALD,0.6 / BIR,40%", [0.6, 0.006]),
    "a cell of text": (data.read_holdings, "asset,amount / ALD,60 / CED,pending / BIR,40", [0.6]),
    "a row too long": (data.read_holdings, "asset,amount / ALD,60 / CED,1,000 / BIR,40", [0.6]),
    "two costs": (data.read_costs, "asset,buy,sell / ALD,5,7 / BIR,6,9", [5, 7]),
    "small costs": (data.read_costs, "asset,cost / ALD,0.001 / BIR,0.002", [10, 0.1, 0.001]),
    "two prices": (data.read_prices, "asset,bid,ask / ALD,5.5,7.5 / BIR,6.5,9.5", [5.5, 7.5]),
    "two sectors": (data.read_sectors, "asset,one,two / ALD,x,y / BIR,x,z", ["x", "y"]),
    "one asset in two sectors": (data.read_sectors, "asset,sector / ALD,x / ALD,y", ["x"]),
    "a limit": (
        lambda *path, **options: data.read_bounds(*path, **options).max_weight,
        "asset,limit / ALD,0.3 / BIR,0.1",
        [0.3, 0],
    ),
    "two forecasts": (
        data.read_forecasts,
        "ticker,date,a,b / ALD,2022-01-31,0.01,0.02 / BIR,2022-01-31,0.03,0.04",
        [0.01, 0.02],
    ),
}


@pytest.mark.parametrize("case", UNDECIDED)
def test_two_readings_are_refused_and_each_offer_gives_its_own(saved, case):
    read, content, expected = UNDECIDED[case]
    path = saved(lines(content) if isinstance(content, str) else content)
    with pytest.raises(DataError) as refusal:
        read(path)
    found = [values_of(read(path, read=offer))["ALD"] for offer in offers(refusal.value)]
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "known", "expected"),
    [
        ("asset,amount / ALD,6000 / BIR,3000 / OLD,9000", KNOWN, 1 / 3),
        ("asset,Current Weight,Target Weight / ALD,0.6,0.3 / BIR,0.4,0.7", None, 0.3),
        ("account,asset,amount / X,ALD,3000 / X,BIR,7000 / Y,CED,5000", None, 0.3),
    ],
)
def test_a_warning_offers_the_other_reading(saved, caplog, text, known, expected):
    path = saved(lines(text))
    assert data.read_holdings(path, known=known).values["ALD"] != pytest.approx(expected)
    (offer,) = offers(caplog.text.replace("\n", " "))
    assert data.read_holdings(path, known=known, read=offer).values["ALD"] == pytest.approx(
        expected
    )


@pytest.mark.filterwarnings("error")
def test_mangled_statements_give_a_result_or_a_diffxi_error(saved):
    random = np.random.default_rng(0)
    texts = [lines(text) for text in [*MEMBERS.values(), *(text for text, _ in HOLDINGS.values())]]
    scraps = [*',;\n" %-(.0#', "\n\n", "1e999", "Total", "Cash", "Short", "date", "2015-13-01"]
    readers = [data.read_holdings, data.read_benchmark, data.read_sectors, data.read_bounds]
    for trial in range(100):
        text = texts[trial % len(texts)]
        for at in random.integers(len(text), size=2):
            text = text[:at] + random.choice(scraps) + text[at + random.choice([0, 1, 5, 300]) :]
        with contextlib.suppress(DataError):
            read = readers[random.integers(4)](saved(text), known=KNOWN[: trial % 4])
            assert values_of(read).index.is_unique
            assert values_of(read).notna().all()


def test_choices_in_each_form():
    expected = {"risk-free.kind": "percent", "tilt.table": "2"}
    for given in (
        ["risk_free.kind=percent", 'tilt.table="2"'],
        {"risk-free.kind": "percent", "tilt.table": 2},
        {"risk_free": {"kind": "percent"}, "tilt": {"table": 2}},
    ):
        assert parse_choices(given, rivals=["tilt"]) == expected


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("holdings", "FILE.ROLE=VALUE"),
        ("holding.table=2", "'holdings'"),
        ("sectors.price=x", "'sector'"),
    ],
)
def test_a_mistyped_choice_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        parse_choices(given)


def test_a_column_that_is_not_there_is_refused_with_those_that_are():
    with pytest.raises(DataError, match=r"no 'Worth'.*holdings\.amount=value"):
        data.read_holdings({"ALD": 1.0}, read="holdings.amount=Worth")


def test_a_rivals_own_choice_prevails():
    table = pd.DataFrame(TWO | {"a": [0.6, 0.4], "b": [0.3, 0.7]})
    read = ["tilt.weight=b", "rival.weight=a"]
    found = [data.read_weights(table, name=name, read=read).values["ALD"] for name in ("x", "tilt")]
    assert found == [0.6, 0.3]


@pytest.mark.parametrize(
    ("read", "name"),
    [
        (data.read_returns, "returns"),
        (data.read_forecasts, "estimates"),
        (data.read_benchmark, "benchmark"),
        (data.read_risk_free, "risk_free"),
        (data.read_matrix, "sigma"),
        (lambda table: data.read_weights(table, name="tilt"), "rival 'tilt'"),
    ],
)
def test_data_in_memory_is_named_by_its_argument(read, name):
    with pytest.raises(DataError, match=f"^{name}: "):
        read(pd.DataFrame())
