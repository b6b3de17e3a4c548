"""The desk's files: weights, holdings, sectors, costs, bounds, features and the risk-free rate."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

from diffxi import data
from diffxi.errors import DataError
from tests.support import remedies

NAMES = {
    "words": ["Alder", "Birch", "Cedar", "Elm"],
    "awkward": ["NA", "007", "+1a", "TOTAL"],
    "codes": ["200011", "200012", "200002", "7203"],
    "field words": ["LOW", "MAX", "ID", "SUM"],
}


def workbook(frame):
    buffer = io.BytesIO()
    frame.to_excel(buffer, startrow=2, startcol=1)
    return buffer.getvalue()


LISTS = {
    "plain": lambda s: s.to_csv(),
    "unnamed": lambda s: s.rename(None).rename_axis(None).to_csv(),
    "no header": lambda s: s.to_csv(header=False),
    "unknown words": lambda s: s.rename("Wert").rename_axis("Aktie").to_csv(),
    "european": lambda s: s.to_csv(sep=";", decimal=",").encode("cp1252"),
    "row numbers": lambda s: s.reset_index().to_csv(),
    "title and note": lambda s: f"Our fund\nAs of,2024-12-31\n\n{s.to_csv()}\nSource: us, 2024\n",
    "described": lambda s: s.to_frame().assign(name=["a b", "c", "d", "e"]).iloc[:, ::-1].to_csv(),
    "one date": lambda s: s.to_frame().assign(date="2024-12-31").to_csv(),
    "dates of purchase": lambda s: (
        s.to_frame().assign(date=pd.date_range("2020", periods=4)).to_csv()
    ),
    "columns swapped": lambda s: s.reset_index().iloc[:, ::-1].to_csv(index=False),
    "units": lambda s: s.to_csv().replace("\n", "\n,-\n", 1),
    "accents apart": lambda s: unicodedata.normalize("NFD", s.to_csv()),
    "workbook": lambda s: workbook(s.to_frame()),
    "parquet": lambda s: s.to_frame().to_parquet(),
    "series": lambda s: s,
    "frame": lambda s: s.reset_index(),
    "dict": lambda s: s.to_dict(),
}
READERS = {
    "weight": (lambda source: data.read_holdings(source).values, [0.45, 0.3, 0.15, 0.1]),
    "cost_bps": (data.read_costs, [1.0, 2.0, 3.0, 4.0]),
    "sector": (data.read_sectors, ["Énergie", "Food", "Food", "Rail"]),
}


@pytest.fixture
def source(saved):
    return lambda held: saved(held) if isinstance(held, str | bytes) else held


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("field", READERS)
def test_lists_in_every_form(source, field, names):
    read, values = READERS[field]
    given = pd.Series(values, pd.Index(NAMES[names], name="asset"), name=field)
    for form, save in LISTS.items():
        found = read(source(save(given))).to_dict()
        assert found == given.to_dict(), form


@pytest.mark.parametrize("field", READERS)
def test_names_across_the_top(source, field):
    read, values = READERS[field]
    row = pd.DataFrame([values], columns=NAMES["words"])
    for form in (row, row.to_csv(index=False), row.to_csv()):
        assert read(source(form)).to_dict() == row.iloc[0].to_dict()


@pytest.fixture
def weights(monthly):
    sizes = monthly.prices[1:].copy()
    sizes.iloc[:10, 0] = np.nan
    return sizes.div(sizes.sum(axis=1), axis=0).rename_axis(columns="asset")


BY_DATE = {
    "fractions": lambda w: w.to_csv(),
    "percent": lambda w: (100 * w)[::-1].to_csv(),
    "percent, with signs": lambda w: w.map("{:.8%}".format, na_action="ignore").to_csv(),
    "fractions, long": lambda w: w.stack().dropna().rename("weight").to_csv(),
    "fractions, with a total": lambda w: w.assign(Total=1.0).to_csv(),
    "fractions, dates across": lambda w: w.T.to_csv(),
    "fractions, a frame": lambda w: w,
}


@pytest.mark.parametrize("form", BY_DATE)
@pytest.mark.parametrize("read", [data.read_benchmark, data.read_weights])
def test_weights_by_date(weights, source, read, form):
    parsed = read(source(BY_DATE[form](weights)))
    np.testing.assert_allclose(parsed.values[weights.columns], weights, atol=1e-9)
    assert list(parsed.values.index) == list(weights.index)
    assert (parsed.kind, parsed.periods_per_year) == (form.split(",")[0], 12)


def test_a_benchmark_in_market_values(weights):
    parsed = data.read_benchmark(weights.mul(np.linspace(1e9, 3e9, 60), axis=0))
    np.testing.assert_allclose(parsed.values, weights)
    assert parsed.kind == "amounts"
    assert data.read_benchmark({"A": 3e9, "B": 1e9}).values.to_dict() == {"A": 0.75, "B": 0.25}


def test_a_benchmark_is_scaled_only_if_it_nearly_adds_up(weights, caplog):
    weights.loc["2016-06-30"] *= 0.95
    np.testing.assert_allclose(data.read_benchmark(weights).values.sum(axis=1), 1)
    assert "sum to 0.95 on 2016-06-30" in caplog.text
    weights.loc["2016-06-30"] /= 2
    (scaled,) = remedies(data.read_benchmark, "2016-06-30.*missing", weights).values()
    np.testing.assert_allclose(scaled.values.sum(axis=1), 1)


@pytest.mark.parametrize("scale", [1, 100])
def test_a_rival_may_be_short_and_is_not_rescaled(scale):
    neutral = pd.Series({"A": 0.6, "B": -0.5, "C": -0.1})
    np.testing.assert_allclose(data.read_weights(scale * neutral).values, neutral)


@pytest.mark.parametrize("names", ["ABA", "ABC"])
def test_a_rival_that_holds_one_asset_at_a_time(names):
    dates = pd.date_range("2020", periods=3, freq="ME")
    read = data.read_weights(pd.DataFrame({"date": dates, "asset": list(names), "weight": 1}))
    assert read.values.idxmax(axis=1).to_dict() == dict(zip(dates, names, strict=True))


def test_small_amounts_are_not_taken_for_leverage(caplog):
    held = data.read_holdings({"A": 300, "B": 200})
    assert (held.values.to_dict(), held.total) == ({"A": 0.6, "B": 0.4}, 500)
    assert "read as amounts" in caplog.text


def test_a_statement_of_holdings(saved, caplog):
    rows = [
        "Description,Ticker,Quantity,Price,Market Value",
        'Alder Inc,ALD,100,30,"$3,000.00"',
        'Alder Inc,ALD,100,30,"$3,000.00"',
        'Birch plc,BIR,-50,20,"($1,000.00)"',
        'Cash,,,,"$5,000.00"',
        'Total,,,,"$10,000.00"',
    ]
    held = data.read_holdings(saved("\n".join(rows)))
    assert held.values.to_dict() == {"ALD": 0.6, "BIR": -0.1, "Cash": 0.5}
    assert (held.kind, held.total, held.cash) == ("amounts", 10_000, "Cash")
    assert "added up the rows that repeat 'ALD'" in caplog.text


def test_weights_beside_amounts_give_the_total(saved):
    held = data.read_holdings(saved("asset,weight,amount\nA,0.5,500\nB,0.3,300\n"))
    assert held.values.to_dict() == {"A": 0.5, "B": 0.3}
    assert held.total == pytest.approx(1000)


def test_holdings_by_date_are_the_last(weights, caplog):
    np.testing.assert_allclose(data.read_holdings(weights).values, weights.iloc[-1])
    assert "took 2020-01-31" in caplog.text


def test_a_blank_is_named_and_never_filled(saved, caplog):
    assert data.read_sectors(saved("asset,sector\nA,Tech\nB,\nC,Food\n")).index.tolist() == [
        "A",
        "C",
    ]
    assert data.read_costs({"D": np.nan, "E": 5}).to_dict() == {"E": 5}
    assert "'B'" in caplog.text
    assert "'D'" in caplog.text


def test_one_sector_spelled_two_ways_is_one(caplog):
    sectors = {"A": "tech.", "B": "Tech", "C": "Tech", "D": "AA+", "E": "AA-"}
    assert data.read_sectors(sectors).to_dict() == sectors | {"A": "Tech"}
    assert "'tech.' for 'Tech'" in caplog.text


def test_sectors_and_assets_may_be_numbers():
    assert data.read_sectors({10001: 45, 10002: 10}).to_dict() == {"10001": "45", "10002": "10"}


def test_costs_in_percent(saved):
    for text in ("asset,cost\nA,0.05%\nB,0.2%\n", "asset,cost (%)\nA,0.05\nB,0.2\n"):
        np.testing.assert_allclose(data.read_costs(saved(text)), [5, 20])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("asset,min_weight,max_weight\nA,,0.1\nB,-0.02,\n", [[np.nan, 0.1], [-0.02, np.nan]]),
        ("Ticker;Max\nA;10%\nB;0\n", [[np.nan, 0.1], [np.nan, 0]]),
        ("asset,min,max\nA,0,0\nB,0,1\n", [[0, 0], [0, 1]]),
        ("asset,min,max\nA,,0\nB,,0\n", [[np.nan, 0], [np.nan, 0]]),
        ("asset,max\n,%\nA,10\nB,20\nTotal,30\n", [[np.nan, 0.1], [np.nan, 0.2]]),
        ("asset\nA\nB\n", [[0, 0], [0, 0]]),
        ("A\nB\n", [[0, 0], [0, 0]]),
        ("ticker,reason\nA,inside\nB,sanctions\n", [[0, 0], [0, 0]]),
    ],
)
def test_bounds(saved, text, expected):
    bounds = data.read_bounds(saved(text))
    assert [list(axis) for axis in bounds.axes] == [["A", "B"], ["min_weight", "max_weight"]]
    np.testing.assert_array_equal(bounds, expected)


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (data.read_benchmark, "asset,weight\nA,0.02\nB,-0.01\n", "no benchmark"),
        (data.read_benchmark, "asset,weight\nA,0.5\nA,0.2\nB,0.3\n", "'A' has two values"),
        (data.read_benchmark, "A,B\n0.5,0.5\n0.4,0.6\n", "no dates"),
        (data.read_weights, "asset,weight\nA,60000\nB,40000\n", "amounts of money"),
        (data.read_weights, "asset,weight\nA,5\nB,-5\n", "kind=percent"),
        (data.read_holdings, "asset,shares\nA,100\nB,50\n", "counts shares"),
        (data.read_holdings, "asset,amount\nA,5000\nB,-4990\n", "row called Cash"),
        (data.read_holdings, "asset,weight\nA,50%\nB,0.5\n", "without the % sign"),
        (data.read_holdings, "asset,weight\nA,0.5\nB,half\nC,0.1\n", "'half' in row 3"),
        (data.read_sectors, "asset,sector\nA,Tech\nA,Food\n", "'A' is in the sectors"),
        (data.read_sectors, "asset,one,two\nA,x,y\nB,x,z\n", "sectors.sector=one"),
        (data.read_costs, "asset,cost\nA,0.001\nB,0.002\n", "look like fractions"),
        (data.read_costs, "asset,cost\nA,5\nB,-2\n", "'B' is -2"),
        (data.read_bounds, "asset,max\nA,30\nB,10\n", "0.3 is 30%"),
        (data.read_bounds, "asset,min,max\nA,0.3,0.1\n", "'A' is above"),
        (data.read_bounds, "asset,limit\nA,0.3\nB,0.1\n", "bounds.max=limit"),
        (
            data.read_risk_free,
            "date,A,B\n2020-01-31,0.1,0.2\n2020-02-29,0.1,0.2\n",
            "risk-free.rate=A",
        ),
    ],
)
def test_refusals(saved, read, text, cause):
    with pytest.raises(DataError, match=rf"market\.csv: .*{cause}"):
        read(saved(text))


@pytest.fixture
def features(monthly):
    rows = monthly.returns.rename_axis(index="date", columns="asset").stack()
    table = pd.DataFrame({"error": rows.abs(), "size": 1e9 * (1 + rows), "score": 1000 * rows})
    table.iloc[5, 0], table.iloc[7, 2] = np.nan, -99.0
    return table.drop(table.index[9])


def test_features_keep_their_scale_and_their_gaps(features, source, caplog):
    with_units = features.to_csv().replace("\n", "\n,,-,USD,-\n", 1)
    for form in (features, with_units, features.assign(note="ok")[::-1].to_csv(sep=";")):
        read = data.read_features(source(form))
        assert read.index.names == ["date", "asset"]
        np.testing.assert_array_equal(read.sort_index(), features.sort_index())
    assert "no numbers: 'note'" in caplog.text


def test_features_with_a_row_for_each(features):
    stacked = features.rename_axis(columns="feature").stack().dropna().rename("value")
    read = data.read_features(stacked.reset_index())
    np.testing.assert_array_equal(read[features.columns].sort_index(), features.sort_index())


@pytest.mark.parametrize(("scale", "unit"), [(1, "fractions"), (100, "percent")])
def test_forecasts_are_read_once_in_trainings_unit(monthly, caplog, scale, unit):
    caplog.set_level("INFO", "diffxi")
    forecasts = monthly.returns / 50
    read = data.read_forecasts(scale * forecasts, trained=(unit, 0.001))
    np.testing.assert_allclose(read.values, forecasts)
    assert [f"read as {unit}" in message for message in caplog.messages] == [True]


def test_a_code_far_below_a_features_values_is_missing(features, caplog):
    assert data.read_features(features.fillna(-999)).error.isna().sum() == 1
    assert "-999" in caplog.text


def test_wide_and_undated_features(monthly, saved):
    wide = data.read_features(saved(monthly.prices.to_csv(), "size.csv"))
    np.testing.assert_array_equal(wide["size"].unstack()[monthly.prices.columns], monthly.prices)
    fixed = data.read_features(saved("asset,analysts,age\nA,3,10\nB,,20\n"))
    assert fixed.fillna(-1).to_dict("index") == {
        "A": {"analysts": 3, "age": 10},
        "B": {"analysts": -1, "age": 20},
    }


def test_further_columns_of_forecasts_are_features_but_returns_are_not(features, saved, caplog):
    table = features.assign(forecast=0.01, ret=0.02, label=0.03, broken="1.2.3")
    read = data.read_forecasts(saved(table.to_csv()))
    assert np.nanmax(read.values) == 0.01
    np.testing.assert_array_equal(read.features.sort_index(), features.sort_index())
    assert "'ret' is no feature" in caplog.text
    assert "'label' is no feature" in caplog.text
    assert "'broken' is no feature" in caplog.text


def test_a_first_column_that_speaks_of_forecasts_is_taken(features):
    table = features[["error", "size"]].set_axis(["forecast_1m", "forecast_se"], axis=1)
    assert list(data.read_forecasts(table).features) == ["forecast_se"]


def test_scores_stay_as_written(monthly):
    scores = 1000 * monthly.returns
    scores.iloc[0, 0] = -99
    read = data.read_forecasts(scores, kind="scores")
    np.testing.assert_array_equal(read.values, scores)
    assert read.kind == data.read_forecasts(read.values).kind == "scores"


def test_an_inferred_unit_can_be_stored_and_used_again(monthly):
    first = data.read_forecasts(20 * monthly.returns)
    later = data.read_forecasts(2 * monthly.returns, kind=first.kind)
    np.testing.assert_allclose(10 * later.values, first.values)
    parsed = data.parse_returns(monthly.prices)
    assert (parsed.kind, parsed.periods_per_year, parsed.frequency) == ("prices", 12, "monthly")


@pytest.fixture
def bill(monthly):
    return pd.Series(np.linspace(0.001, 0.004, 60).round(4), monthly.returns.index, name="RF")


RATES = {
    "fractions": lambda bill: bill,
    "percent": lambda bill: (100 * bill).round(2),
    "yearly-fractions": lambda bill: (12 * bill).rename("Rate"),
    "yearly-percent": lambda bill: (1200 * bill).rename("TB3MS"),
}


@pytest.mark.parametrize("kind", RATES)
def test_risk_free_in_each_unit(bill, saved, caplog, kind):
    path = saved(RATES[kind](bill).to_csv())
    if kind == "yearly-fractions":  # which could be a month's percent
        parsed = remedies(data.read_risk_free, "3.00%", path)[f"risk-free.kind={kind}"]
    else:
        parsed = data.read_risk_free(path)
    np.testing.assert_allclose(parsed.values, bill)
    assert parsed.kind == kind
    assert ("3.00% a year" in caplog.text) == kind.endswith("percent")


def test_one_percent_a_year_is_not_taken_for_a_month_s(bill):
    found = remedies(data.read_risk_free, "by their unit", 4 * bill)
    np.testing.assert_allclose(found["risk-free.kind=yearly-fractions"].values, bill / 3)


def test_rates_near_zero_in_percent_are_told_by_their_rounding(bill):
    percent = (3 * bill).round(2)  # 0.00 and 0.01, as bills paid from 2009 to 2015
    np.testing.assert_allclose(data.read_risk_free(percent).values, percent / 100)


def test_low_yields_are_percent_where_their_source_says_so_and_else_refused(bill):
    yields = (40 * bill).round(2)
    np.testing.assert_allclose(data.read_risk_free(yields.rename("TB3MS")).values, yields / 1200)
    with pytest.raises(DataError, match=r"risk-free\.kind=yearly-percent"):
        data.read_risk_free(yields.rename("Yield"))
    settled = data.read_risk_free(yields.rename("Yield"), read="risk-free.kind=yearly-percent")
    np.testing.assert_allclose(settled.values, yields / 1200)


def test_an_excess_return_is_not_the_rate(bill, monthly):
    factors = monthly.returns.rename(columns={"Food": "Mkt-RF"}).assign(RF=bill)
    np.testing.assert_allclose(data.read_risk_free(factors).values, bill)
    np.testing.assert_allclose(
        data.read_risk_free(factors.assign(Bill=2 * bill), read="risk-free.rate=Bill").values,
        2 * bill,
    )


def test_risk_free_among_factors_as_an_index_and_compounded(bill, monthly):
    tiny = bill / 100  # in percent, these would pass for fractions on their own
    factors = 100 * monthly.returns.assign(RF=tiny)
    np.testing.assert_allclose(data.read_risk_free(factors).values, tiny)
    np.testing.assert_allclose(data.read_risk_free(100 * (1 + bill).cumprod()).values, bill[1:])
    yearly = data.read_risk_free(bill, frequency="yearly").values
    assert yearly["2016-12-31"] == pytest.approx((1 + bill["2016"]).prod() - 1)


def test_real_desk_files(real_data, caplog):
    panels = real_data / "panels"
    for read, name in [
        (data.read_benchmark, "industries49/benchmark.csv"),
        (data.read_forecasts, "futures38/carry.csv"),
        (data.read_risk_free, "risk_free.csv"),
    ]:
        expected = pd.read_csv(panels / name, index_col=0).squeeze()
        np.testing.assert_allclose(read(panels / name).values, expected, atol=1e-7)
    path = panels / "industries49/features.csv"
    expected = pd.read_csv(path, index_col=[0, 1]).dropna(how="all").sort_index()
    np.testing.assert_allclose(data.read_features(path).sort_index(), expected)
    assert not caplog.records
