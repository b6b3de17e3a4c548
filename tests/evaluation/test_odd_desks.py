"""Cash, dead names, thin dates and near twins, under each kind of mandate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.data import read_forecasts
from tests.support import BRIEF, monthly

STOCKS = list("ABCD")
WALK = BRIEF | {"history": 84, "refit_every": 36}
NEUTRAL = {"budget": 0, "max_volatility": 0.06, "max_gross": 1.5, "max_turnover": 0.2}


def test_naming_a_cash_asset_leaves_a_neutral_book_as_it_was(returns, forecasts):
    plain = diffxi.backtest(returns, forecasts, **NEUTRAL, **WALK)
    named = diffxi.backtest(
        returns.assign(Bill=0.002), forecasts, risk_free="Bill", **NEUTRAL, **WALK
    )
    assert not named.weights["learned"]["Bill"].any()
    np.testing.assert_allclose(
        named.weights["learned"][STOCKS], plain.weights["learned"], atol=1e-8
    )


def test_a_neutral_book_trades_the_same_in_money_as_in_weights(returns, forecasts):
    learned = diffxi.fit(
        returns.assign(Bill=0.002), forecasts, risk_free="Bill", **NEUTRAL, **BRIEF
    )
    expected = diffxi.allocate(learned, holdings={"A": 0.2, "B": -0.2})
    assert expected.turnover <= 0.2 + 1e-9
    for collateral in ("Cash", "Bill"):
        found = diffxi.allocate(learned, holdings={"A": 2e5, "B": -2e5, collateral: 1e6})
        np.testing.assert_allclose(found.trades, expected.trades, atol=1e-9)


def test_a_first_purchase_is_exempt_beside_a_cash_asset(returns, forecasts):
    settings = {"risk_free": "Bill", "max_turnover": 0.2} | BRIEF
    learned = diffxi.fit(returns.assign(Bill=-0.05), forecasts, **settings)
    opened = diffxi.allocate(learned, holdings={"Cash": 1e6}).weights
    assert opened[STOCKS].sum() > 0.5
    np.testing.assert_allclose(opened, diffxi.allocate(learned).weights, atol=1e-9)


@pytest.mark.parametrize("benchmark", [None, "equal", dict.fromkeys(STOCKS, 0.25)])
def test_a_name_that_lost_everything_is_not_bought_again(returns, forecasts, benchmark):
    returns.iloc[-1, 0] = -1
    forecasts = forecasts[:121].assign(A=0.05)
    learned = diffxi.fit(returns, forecasts, benchmark=benchmark, **BRIEF)
    assert learned.left_out == ["A"]
    assert diffxi.allocate(learned, returns, forecasts).weights.get("A", 0) == 0


def test_a_gap_in_the_forecasts_leaves_an_equal_benchmark_alone(returns, forecasts):
    forecasts = forecasts.copy()
    forecasts.iloc[100, 2:] = np.nan
    result = diffxi.backtest(returns, forecasts, benchmark="equal", **WALK)
    np.testing.assert_allclose(result.returns["benchmark"], returns[84:].mean(axis=1))
    assert result.weights["learned"].loc[forecasts.index[100], ["C", "D"]].tolist() == [0.25, 0.25]
    assert "held at their benchmark weight" in " ".join(result.warnings)


def test_buying_a_dead_member_of_the_benchmark_draws_a_warning(returns, forecasts, warned):
    returns.iloc[100:, 0] = np.nan
    benchmark = pd.DataFrame(0.25, forecasts.index, STOCKS)
    learned = diffxi.fit(returns, forecasts, benchmark=benchmark, **BRIEF)
    warned()
    diffxi.allocate(learned, holdings=dict.fromkeys("BCD", 1 / 3))
    assert "'A' have no recent return or no estimate, and 25.00%" in warned()
    diffxi.allocate(learned, holdings=dict.fromkeys(STOCKS, 0.25))
    assert "match the benchmark" not in warned()


def test_minimum_variance_alone_does_not_make_the_cap_infeasible(returns, forecasts):
    result = diffxi.backtest(returns, forecasts, **WALK)
    # A turnover limit can strand it above the cap, which it was never asked to meet.
    for name, count in (("min_variance", 0), ("markowitz", 36)):
        stranded = replace(
            result,
            variances=result.variances.assign(**{name: 2 * result.caps}),
            relaxed=result.relaxed.assign(**{name: True}),
        )
        assert stranded.fell_back.sum() == count


def test_wild_leverage_on_near_twins_draws_a_warning(returns, forecasts):
    returns["B"] = returns["A"] + monthly(seed=2)["A"] / 300
    result = diffxi.backtest(
        returns, forecasts, covariance="sample", budget=0, max_volatility=0.06, **WALK
    )
    assert "Set --max-gross" in " ".join(result.warnings)


def test_a_conflict_on_a_thin_date_says_how_thin(returns, forecasts):
    returns.iloc[100:, 2:] = np.nan
    limits = {"sectors": dict(zip(STOCKS, "WXYZ", strict=True)), "max_sector_active": 0.4}
    with pytest.raises(
        DiffxiError, match=r"On 2008-06-30, when only 2 of the assets [a-z ]+: (?!Row)"
    ):
        diffxi.backtest(returns, forecasts, **limits, **WALK)


def test_blank_rows_lend_no_forecast_their_date(forecasts):
    padded = forecasts[1::3].reindex(forecasts.index)
    assert read_forecasts(padded).values.index.tolist() == forecasts.index[1::3].tolist()
