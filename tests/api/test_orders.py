"""Orders are written only from inputs that agree on the period, are whole, and are in scale."""

import json

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from tests.support import BRIEF, monthly, remedies

NAMES = list("ABCDEFGH")
RETURNS, FORECASTS = monthly(NAMES, 72), monthly(NAMES, 73, seed=1) / 5
BOOK = pd.Series(1 / 8, pd.Index(NAMES, name="asset"), name="weight")


@pytest.fixture(scope="module")
def learned():
    """Trained up to October 2005. The files run to December, and so are for January."""
    return diffxi.fit(RETURNS[:70], FORECASTS, max_turnover=0.1, max_weight=0.4, **BRIEF)


def with_last_row(table, change):
    table = table.copy()
    table.iloc[-1, 4:] = change(table.iloc[-2, 4:])
    return table


@pytest.mark.parametrize("feed", ["returns", "estimates"])
@pytest.mark.parametrize(
    ("symptom", "change"),
    [("blank", lambda x: np.nan), ("zero", lambda x: 0), ("the same as", lambda x: x)],
)
def test_a_failed_feed_is_refused_until_it_is_confirmed(learned, feed, symptom, change):
    given = {"returns": RETURNS, "estimates": FORECASTS, "holdings": BOOK}
    given[feed] = with_last_row(given[feed], change)
    result = remedies(diffxi.allocate, f"{symptom}.* 4 of 8 assets: 'E'", learned, **given)
    assert result["universe"].weights[4:].any() == (symptom != "blank")


def test_columns_that_a_file_has_lost_are_no_smaller_universe(learned):
    for holdings in (None, BOOK):
        given = RETURNS.iloc[:, :4], FORECASTS.iloc[:, :4]
        remedies(diffxi.allocate, "4 of training's 8", learned, *given, holdings=holdings)


def test_one_name_may_leave_unless_it_is_most_of_the_book(learned):
    returns = RETURNS.copy()
    returns.iloc[-1, 0] = np.nan
    assert diffxi.allocate(learned, returns, FORECASTS, holdings=BOOK).weights["A"] == 0
    heavy = {"A": 0.6, "B": 0.4}
    remedies(diffxi.allocate, "'A'.*60.00%", learned, returns, FORECASTS, holdings=heavy)


@pytest.mark.parametrize("factor", [100, 12, 0.01])
def test_forecasts_on_another_scale_are_refused(learned, factor):
    forecasts = FORECASTS.copy()
    forecasts.iloc[-1] *= factor
    result = remedies(diffxi.allocate, "another unit", learned, RETURNS, forecasts)["scale"]
    np.testing.assert_allclose(result.estimate, forecasts.iloc[-1])


@pytest.mark.parametrize("change", [lambda r: r / 100, lambda r: 0.6 + r], ids=["small", "large"])
def test_a_last_row_of_returns_in_another_unit_is_refused(learned, change):
    returns = RETURNS.copy()
    returns.iloc[-1] = change(returns.iloc[-1])
    remedies(diffxi.allocate, "returns of 2005-12-31.*another unit", learned, returns, FORECASTS)


def test_a_last_return_from_part_of_its_period_is_refused(learned):
    def ending(day):
        return RETURNS.rename({RETURNS.index[-1]: pd.Timestamp(2005, 12, day)})

    remedies(diffxi.allocate, "22 days before their period", learned, ending(9), FORECASTS)
    assert diffxi.allocate(learned, ending(28), FORECASTS).period == "2006-01"


def test_a_day_s_gap_is_no_holiday_in_a_market_that_has_none():
    days = monthly(NAMES, 300).set_axis(pd.date_range("2023-01-01", periods=300)) / 5
    learned = diffxi.fit(days[:280], window=60, rebalance_every="monthly", **BRIEF)
    between = diffxi.allocate(learned, days, as_of="2023-10-28")
    assert "between the rebalances" in " ".join(between.warnings)
    assert "between the" not in " ".join(
        diffxi.allocate(learned, days, as_of="2023-10-01").warnings
    )
    remedies(diffxi.allocate, "returns are missing", learned, days, as_of="2023-10-29")


def test_a_table_in_memory_is_compounded_as_training_s_was():
    days = monthly(NAMES, 700).set_axis(pd.bdate_range("2020-01-01", periods=700)) / 5
    learned = diffxi.fit(days[:600], frequency="weekly", window=12, **BRIEF)
    right = diffxi.allocate(learned, days, frequency="weekly")
    np.testing.assert_array_equal(diffxi.allocate(learned, days).weights, right.weights)


def test_a_stored_benchmark_gives_what_the_same_one_given_again_does():
    index = pd.Series(np.arange(1, 9) / 36, NAMES)
    learned = diffxi.fit(RETURNS[:60], FORECASTS, benchmark=index, max_tracking_error=0.02, **BRIEF)
    stored = diffxi.allocate(learned, RETURNS, FORECASTS)
    again = diffxi.allocate(learned, RETURNS, FORECASTS, benchmark=index)
    np.testing.assert_allclose(stored.weights, again.weights, atol=1e-12)


def test_the_bound_that_an_error_advises_can_be_met():
    with pytest.raises(DiffxiError, match=r"to 0\.142858 or more"):
        diffxi.fit(RETURNS.iloc[:, :7], max_weight=0.142857, **BRIEF)
    diffxi.fit(RETURNS.iloc[:, :7], max_weight=0.142858, **BRIEF)


def test_weights_takes_a_book_that_names_only_what_it_holds(learned):
    book = {"A": 0.3, "B": 0.3, "C": 0.4}
    found = learned.weights(learned.next_estimate, holdings=book)
    np.testing.assert_allclose(found, diffxi.allocate(learned, holdings=book).weights, atol=1e-9)


def test_a_blank_last_row_is_not_taken_for_the_end_of_the_returns():
    learned, returns = diffxi.fit(RETURNS[:60], **BRIEF), RETURNS.copy()
    returns.iloc[-1] = np.nan
    assert remedies(diffxi.allocate, "blank after", learned, returns)["2005-12"].period == "2005-12"


def test_a_file_of_holdings_that_is_cut_short_or_old_is_refused(learned, tmp_path):
    BOOK[:4].to_csv(tmp_path / "half.csv")
    remedies(diffxi.allocate, "sum to 50.0%", learned, holdings=tmp_path / "half.csv")
    (1e6 * BOOK[:4]).rename("market value").to_csv(tmp_path / "money.csv")
    money = {"holdings": tmp_path / "money.csv", "portfolio_value": "1m"}
    remedies(diffxi.allocate, "sum to 50.0%", learned, **money)
    old = BOOK.reset_index().assign(date="2005-06-30")
    remedies(diffxi.allocate, "2005-06-30.*2006-01", learned, RETURNS, FORECASTS, holdings=old)


@pytest.mark.parametrize(
    "as_of", ["2005-12", "2005-12-01", "2005-12-31", pd.Timestamp("2005-12-15")]
)
@pytest.mark.parametrize("with_returns", [True, False])
def test_as_of_reads_nothing_later(learned, as_of, with_returns):
    books = pd.DataFrame(
        [BOOK, np.eye(8)[0] * BOOK * 8], pd.to_datetime(["2005-11-30", "2006-01-01"])
    )
    whole, cut = (RETURNS, RETURNS[:71]) if with_returns else (None, None)
    result = diffxi.allocate(learned, whole, FORECASTS, holdings=books, as_of=as_of)
    right = diffxi.allocate(learned, cut, FORECASTS[:72], holdings=BOOK)
    assert result.period == right.period == "2005-12"
    np.testing.assert_array_equal(result.weights, right.weights)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"returns": RETURNS[:71], "estimates": FORECASTS}, "returns end on 2005-11-30"),
        ({"returns": RETURNS, "estimates": FORECASTS[:72]}, "no forecast for"),
        ({"estimates": FORECASTS[:72]}, "no forecast for"),
        ({}, "holds the estimates of the period after 2005-10-31"),
        ({"as_of": "soon"}, "YYYY-MM-DD"),
    ],
)
def test_every_input_must_reach_as_of(learned, given, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.allocate(learned, **{"as_of": "2006-01-05"} | given)


def test_a_name_that_is_barred_within_the_period_is_not_bought_in_silence(learned):
    dates = pd.to_datetime(["2000-01-01", "2006-01-10"])
    bounds = pd.DataFrame({"date": dates, "asset": "A", "max_weight": [0.4, 0]})
    found = remedies(
        diffxi.allocate, "2006-01-10", learned, RETURNS, FORECASTS.assign(A=0.03), bounds=bounds
    )
    assert found["bounds.dated=before"].weights["A"] == 0 < found["stale"].weights["A"]


@pytest.mark.parametrize(
    "book", [{}, {"budget": 0, "max_volatility": 0.1}], ids=["long", "neutral"]
)
def test_newer_returns_give_what_the_backtest_holds(book):
    given = {"history": 60, "steps": 2, "cross_check": "never"} | book
    walk = diffxi.backtest(RETURNS, FORECASTS, refit_every=99, leave_out="rules", **given)
    learned, held = diffxi.fit(RETURNS[:60], FORECASTS, **given), walk.holdings.iloc[-1]
    fresh = RETURNS[:71], FORECASTS[:72]
    result = diffxi.allocate(learned, *fresh, holdings=held)
    np.testing.assert_allclose(result.weights, walk.weights["learned"].iloc[-1], atol=1e-8)
    kept = diffxi.allocate(learned, *fresh, holdings=held, refresh_sigma=False)
    assert kept.max_variance == pytest.approx(learned.max_variance)
    assert kept.volatility**2 == pytest.approx(kept.weights @ learned.sigma @ kept.weights)


def test_standard_errors_that_training_never_saw_are_refused(learned):
    views = pd.DataFrame(
        {"asset": NAMES, "forecast": FORECASTS.iloc[-1].to_numpy(), "standard_error": 0.01}
    )
    with pytest.raises(DiffxiError, match="trained without 'standard_error'"):
        diffxi.allocate(learned, estimates=views)


def test_lots_may_be_fractions_of_a_share(learned):
    given = {"holdings": 1e4 * BOOK.rename("amount"), "prices": 370 + 0 * BOOK.rename("price")}
    result = diffxi.allocate(learned, lot_size=0.001, cost_bps=0, **given)
    np.testing.assert_allclose(result.trade_shares, result.trades * 1e4 / 370, atol=0.002)
    np.testing.assert_allclose(result.trade_shares, result.trade_shares.round(3), atol=1e-12)
    assert not result.broken_limits


def test_the_command_tells_a_program_how_it_ended(learned, cli, tmp_path):
    learned.save("xi.json")
    RETURNS.to_csv("returns.csv"), FORECASTS.to_csv("forecasts.csv"), BOOK.to_csv("book.csv")
    line = (
        "allocate",
        "xi.json",
        "returns.csv",
        "--estimates",
        "forecasts.csv",
        "--holdings",
        "book.csv",
    )
    for flags, code in ((["--as-of", "2006-03-01"], 2), (["--max-volatility", 0.001], 3)):
        ran = cli(*line, "--json", "--out", "trades.csv", *flags)
        assert ran.code == json.loads(ran.out)["error"]["exit_code"] == code
        assert not (tmp_path / "trades.csv").exists()
    ran = cli(*line, "--json", "--no-refresh-sigma", "--horizon", 1, "--out", "trades.csv")
    answer, trades = json.loads(ran.out), pd.read_csv("trades.csv", index_col=0)
    assert (ran.code, answer["period"], set(trades["period"])) == (0, "2006-01", {"2006-01"})
    assert answer["result"]["trades"] == pytest.approx(trades["trade"].to_dict())


def test_orders_are_not_written_as_text_under_a_workbook_s_name(learned, cli, tmp_path):
    learned.save(tmp_path / "xi.json")
    result = cli("allocate", "xi.json", "--out", "orders.xlsx")
    assert (result.code, "ends in .csv" in result.err) == (2, True)
    assert not (tmp_path / "orders.xlsx").exists()
