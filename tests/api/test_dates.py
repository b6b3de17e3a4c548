"""Each kind of file under the one rule for dates, through fit, backtest and allocate."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from tests.support import BRIEF, monthly, remedies

SUNDAY, MONDAY = pd.Timestamp("2023-10-01"), pd.Timestamp("2023-10-02")
DAYS = pd.bdate_range("2023-08-01", periods=50, name="date")
FIRSTS = pd.date_range("2023-08-01", periods=3, freq="MS", name="date")


def on(dates, seed=0, scale=0.25):
    return (scale * monthly(periods=len(dates), seed=seed)).set_axis(dates)


def panel(**given):
    return read_inputs(Settings.of(given)).panel


def test_a_row_dated_on_a_sunday_applies_from_the_next_trading_day():
    returns = on(DAYS)
    weights = pd.DataFrame(0.1 + 0.6 * np.eye(4)[:3], FIRSTS, list("ABCD"))
    risk_model = {
        "loadings": pd.DataFrame({"asset": list("ABCD"), "market": 1.0}),
        "factor_covariance": pd.DataFrame({"factor": ["market"], "market": [1e-4]}),
        "specific_variance": 1e-3 * weights,
    }
    given = {"benchmark": weights, "risk_model": risk_model, "features": weights}
    first = DAYS.get_loc("2023-09-01")
    walk = diffxi.backtest(
        returns, rival={"own": weights}, history=first, refit_every=50, window=12, **given, **BRIEF
    )
    expected = returns.loc[MONDAY] @ weights.loc[SUNDAY]
    assert walk.returns.loc[MONDAY, "benchmark"] == pytest.approx(expected)
    np.testing.assert_allclose(walk.weights["own"].loc[MONDAY], weights.loc[SUNDAY])
    row = DAYS.get_loc(MONDAY)
    assert walk.panel.risk_model.version[row - 1 : row + 1].tolist() == [1, 2]
    np.testing.assert_allclose(walk.panel.features["feature"][row], weights.loc[SUNDAY])


def test_a_walk_that_begins_between_a_rival_s_rows_opens_with_the_last_one_drifted():
    returns, weights = on(DAYS), pd.DataFrame(0.25, FIRSTS, list("ABCD"))
    walk = diffxi.backtest(returns, rival={"own": weights}, history=46, window=12, **BRIEF)
    grown = (1 + returns[MONDAY : DAYS[45]]).prod()
    np.testing.assert_allclose(walk.weights["own"].iloc[0], grown / grown.sum())


def test_forecasts_made_on_friday_go_to_a_week_that_has_not_begun():
    wednesdays = pd.date_range("2020-01-01", periods=40, freq="W-WED")
    made = on(wednesdays + pd.Timedelta(days=2), seed=1)
    found = panel(returns=on(wednesdays), estimates=made, shift_estimates=True).forecasts
    assert np.isnan(found[:2]).all()
    np.testing.assert_allclose(found[2:], made[:-1])


def test_costs_by_date_are_each_date_s_own(returns):
    costs = pd.DataFrame(
        [[5.0] * 4, [300, 200, np.nan, 100]], returns.index[[0, 110]], list("ABCD")
    )
    given = {"history": 100, "refit_every": 20, "window": 12, "cost_aversion": 1} | BRIEF
    walk, flat = (diffxi.backtest(returns, cost_bps=each, **given) for each in (costs, 5))
    weights = walk.weights["equal_weight"]
    grown = (weights * (1 + returns[100:])).shift()
    trades = (weights - grown.div(grown.sum(axis=1), axis=0).fillna(0)).abs()
    expected = (trades * costs.reindex(returns.index).ffill()[100:]).sum(axis=1) / 1e4
    np.testing.assert_allclose(walk.costs["equal_weight"], expected)
    # Training and the optimiser see the cheap dates as cheap, and then the dear ones as dear.
    np.testing.assert_allclose(
        walk.weights["learned"][:10], flat.weights["learned"][:10], atol=1e-9
    )
    assert walk.turnover["markowitz"][10:].sum() < flat.turnover["markowitz"][10:].sum() / 2
    learned = diffxi.fit(returns, cost_bps=costs, end="2008-12", **BRIEF)
    assert 1e4 * learned.mandate.spread.rates.on(list("ABCD")) == pytest.approx([5] * 4)
    result = diffxi.allocate(learned, returns, cost_bps=costs, holdings={"A": 1.0})
    assert result.cost == pytest.approx(result.trades.abs() @ [0.03, 0.02, 0.0005, 0.01])


def test_a_backtest_waits_for_costs_that_begin_late(returns):
    costs, given = pd.DataFrame(10.0, returns.index[110:], list("ABCD")), {"window": 12} | BRIEF
    walk = diffxi.backtest(returns, cost_bps=costs, history=100, **given)
    assert walk.returns.index[0] == costs.index[0]
    (fixed,) = remedies(
        diffxi.backtest,
        "costs begin on 2009-12-31",
        returns,
        cost_bps=costs[-1:],
        history=100,
        **given,
    ).values()
    assert len(fixed.returns) == 20


@pytest.fixture(scope="module")
def before_easter():
    days = pd.bdate_range(end="2024-03-28", periods=60)
    forecasts = on(pd.bdate_range(days[0], "2024-04-05"), seed=1, scale=0.02)
    return on(days), forecasts, diffxi.fit(on(days), forecasts[:61], **BRIEF)


@pytest.mark.parametrize(("date", "warns"), [("2024-03-29", False), ("2024-04-02", True)])
def test_after_a_holiday_the_next_row_is_taken_and_named(before_easter, date, warns):
    returns, forecasts, learned = before_easter
    forecasts = pd.concat([forecasts[:60], forecasts.loc[[date]]])
    for given in (returns, None):
        result = diffxi.allocate(learned, given, forecasts)
        np.testing.assert_allclose(result.estimate, forecasts.loc[date])
        assert date in result.source
        assert ("Working days lie between" in " ".join(result.warnings)) == (
            warns and given is not None
        )


def test_a_missing_ordinary_day_is_not_filled_in_silence(before_easter):
    returns, forecasts, learned = before_easter
    result = diffxi.allocate(
        learned,
        returns[:"2024-03-25"],
        forecasts[:"2024-03-27"].drop("2024-03-26"),
        confirm="stale",
    )
    assert "are for 2024-03-27. Working days" in " ".join(result.warnings)
    remedies(diffxi.allocate, r"lie between \(5\)", learned, returns, forecasts.loc[["2024-04-05"]])


def test_monthly_forecasts_repeated_on_daily_rows_need_their_horizon():
    days = pd.bdate_range("2020-01-01", periods=130)
    by_month = on(pd.date_range("2020-01-01", periods=6, freq="MS"), seed=1, scale=0.2)
    repeated = by_month.reindex(days, method="ffill")
    found = remedies(panel, "give --horizon 22", returns=on(days), estimates=repeated)
    right = panel(returns=on(days), estimates=repeated / 22)
    np.testing.assert_allclose(found["22"].forecasts, right.forecasts)


def test_a_friday_among_rows_on_any_weekday_does_not_stand_for_its_week():
    weeks = pd.date_range("2024-01-05", periods=12, freq="W-FRI")
    days_before = pd.to_timedelta([6, 4, 4, 5, 2, 4, 6, 1, 0, 4, 4, 4], "D")
    features = on(weeks - days_before, seed=1)
    found = panel(returns=on(weeks), features=features).features["feature"]
    np.testing.assert_allclose(found[[1, 8]], features.iloc[[1, 7]])
