import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from tests.solvers import cases
from tests.support import QUICK, contents, monthly

WALK = {"history": 60, "window": 12, "refit_every": 20, "steps": 5, "cross_check": "never"}


@pytest.mark.parametrize("row", [60, 80, 93])
@pytest.mark.parametrize("own_forecasts", [False, True])
def test_no_strategy_sees_the_future(returns, row, own_forecasts):
    forecasts = monthly(seed=1) / 5 if own_forecasts else None
    settings = WALK | {"candidate": "free", "xi": diffxi.fit(monthly(seed=3)[:60], **QUICK)}
    before = diffxi.backtest(returns, forecasts, **settings)
    returns.iloc[row:] = 2 * monthly(seed=2).iloc[row:]
    returns.iloc[row:, 3] = np.nan
    if own_forecasts:
        forecasts.iloc[row + 1 :] *= -3
    after, date = diffxi.backtest(returns, forecasts, **settings), returns.index[row]
    assert len(before.weights) == 10
    for name, weights in before.weights.items():
        assert weights.loc[:date].equals(after.weights[name].loc[:date]), name
        assert not weights.equals(after.weights[name]), name


def test_weights_and_figures_match_a_plain_calculation(returns):
    result = diffxi.backtest(
        returns, cost_bps=25, cost_aversion=0, max_weight=0.6, covariance="auto", **WALK
    )
    past, date = returns[35:95], returns.index[95]
    mu_hat, sigma = past[-12:].mean().to_numpy(), past.cov().to_numpy()
    xis = {
        "markowitz": 0,
        "paper_rule": (0.5 / 12) ** 2,
        "chi_square": 9.487729 * sigma.diagonal() / 12,
        "tuned_identity": result.refits["kappa"].iloc[1] ** 2,
    }
    for name, xi in xis.items():
        expected = cases.reference(mu_hat, xi, sigma, cases.usual_cap(sigma), upper=0.6)
        assert result.weights[name].loc[date].to_numpy() == pytest.approx(expected, abs=1e-6), name
    safest = cases.reference_min_variance(sigma, upper=0.6)
    assert result.weights["min_variance"].loc[date].to_numpy() == pytest.approx(safest, abs=1e-6)

    growth = 1 + returns[60:]
    traded = (growth.div(growth.sum(axis=1), axis=0) - 0.25).abs().sum(axis=1).shift(fill_value=1)
    net, row = returns[60:].mean(axis=1) - 0.0025 * traded, result.summary.loc["equal_weight"]
    wealth = np.r_[1, (1 + net).cumprod()]
    np.testing.assert_allclose(result.returns["equal_weight"], net)
    assert row[
        ["return", "sharpe", "turnover", "concentration", "max_drawdown"]
    ].tolist() == pytest.approx(
        [
            12 * net.mean(),
            12**0.5 * net.mean() / net.std(),
            12 * traded.mean(),
            0.25,
            (1 - wealth / np.maximum.accumulate(wealth)).max(),
        ]
    )
    lead = result.summary.loc["markowitz"].filter(like="return_vs_equal_weight").tolist()
    assert lead[0] == pytest.approx(12 * (result.returns["markowitz"] - net).mean())
    assert lead[1] < lead[0] < lead[2]


def test_assets_enter_and_leave(returns):
    returns.iloc[:70, 0] = returns.iloc[100:, 1] = np.nan
    result = diffxi.backtest(returns, candidate="free", **WALK)
    held = result.weights["equal_weight"].to_numpy() > 0
    assert np.flatnonzero(held[:, 0]).tolist() == list(range(22, 60))
    assert np.flatnonzero(held[:, 1]).tolist() == list(range(41))
    for weights in result.weights.values():
        assert not weights.to_numpy()[~held].any()
        np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.isfinite(result.returns).all(axis=None)
    assert "no return while it was held" in " ".join(result.warnings)


def test_an_infeasible_cap_falls_back_and_is_counted(returns):
    pasts = [returns[row - 60 : row].cov().to_numpy() for row in range(60, 120)]
    least = np.array([cases.variance(cases.reference_min_variance(each), each) for each in pasts])
    result = diffxi.backtest(returns, max_variance=np.median(least), covariance="auto", **WALK)
    assert result.fell_back.tolist() == (least > np.median(least)).tolist()
    assert result.summary.loc["learned", "infeasible_cap_dates"] == 30
    assert "infeasible on 30 of 60 dates" in result.warnings[0]
    safest = result.weights["min_variance"][result.fell_back]
    np.testing.assert_allclose(result.weights["learned"][result.fell_back], safest, atol=1e-9)


def test_a_fixed_export_keeps_its_bounds_and_is_tested_on_later_dates(returns):
    settings = QUICK | {"window": 12, "max_weight": 0.4, "candidate": "free"}
    learned = diffxi.fit(returns[:70], **settings)
    as_sampled = {"cost_aversion": 0, "covariance": "sample"}
    result = diffxi.backtest(returns[list("DCBA")], xi=learned, **as_sampled, **WALK)
    past = returns[59:119]
    expected = learned.weights(
        past[-12:].mean(), past.cov(), cases.usual_cap(past.cov().to_numpy())
    )
    np.testing.assert_allclose(result.weights["fixed"].iloc[-1][list("ABCD")], expected, atol=1e-9)
    assert (
        result.weights["fixed"].max(axis=None) <= 0.4 < result.weights["markowitz"].max(axis=None)
    )
    assert result.returns.index.equals(returns.index[70:])
    assert "begins on 2005-11-30, and not on 2005-01-31" in " ".join(result.warnings)
    assert not diffxi.backtest(returns, xi=diffxi.fit(returns[:60], **settings), **WALK).warnings
    with pytest.raises(DiffxiError, match="unknown 'E'"):
        diffxi.backtest(returns.assign(E=returns["A"] / 2), xi=learned, **WALK)
    with pytest.raises(DiffxiError, match="12 periods a year"):
        diffxi.backtest(returns, xi=learned, periods_per_year=252, **WALK)


def test_your_own_constraints_hold_while_assets_come_and_go():
    returns = monthly(periods=26)
    returns.iloc[21:, 0] = np.nan
    settings = WALK | {"history": 20, "max_variance": 1, "constraints": lambda x: [x[2] == 0.3]}
    result = diffxi.backtest(returns, **settings)
    for name in result.weights.keys() - {"equal_weight"}:
        np.testing.assert_allclose(result.weights[name]["C"], 0.3, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"history": 25}, "must hold the window of 24"),
        ({"history": 120}, "Lower --history"),
        ({"trials": "simulated"}, "--xi"),
        ({"max_weight": 0.2}, "On 2005-01-31: .*sum to 0.8"),
    ],
)
def test_a_backtest_that_cannot_run_says_why(returns, settings, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.backtest(returns, **settings)


def test_the_folder_holds_what_python_returns(returns, tmp_path):
    result = diffxi.backtest(returns, out=tmp_path, **WALK)
    for name, table in {
        "returns": result.returns,
        "xi": result.xi,
        "weights/learned": result.weights["learned"],
    }.items():
        stored = pd.read_csv(
            tmp_path / f"{name}.csv",
            index_col="date",
            parse_dates=True,
        )
        assert stored.index.tolist() == returns.index[60:].tolist()
        pd.testing.assert_frame_equal(stored.set_axis(table.index), table, rtol=1e-13, atol=1e-16)
    assert pd.read_csv(tmp_path / "summary.csv")["strategy"].tolist() == list(result.returns)


def test_holidays_are_passed_over_and_labels_come_back_as_given(returns):
    returns = returns.set_axis([10107, 14593, 7, 8], axis=1)
    holidays = returns.copy()
    holidays.iloc[[30, 90]] = np.nan
    result = diffxi.backtest(holidays, cost_bps=0, **WALK)
    expected = holidays.dropna()[60:].mean(axis=1)
    np.testing.assert_allclose(result.returns["equal_weight"], expected)
    earned = (result.weights["equal_weight"] * returns).sum(axis=1)
    np.testing.assert_allclose(earned[expected.index], expected)


def test_with_forecasts_the_window_keeps_no_asset_out(returns):
    returns.iloc[50, 0] = np.nan
    result = diffxi.backtest(returns, monthly(seed=1) / 5, **WALK | {"window": 100})
    assert (result.weights["equal_weight"] == 0.25).all(axis=None)


def test_a_leak_that_the_user_denies_and_a_fixed_sigma_are_flagged(returns):
    leaky, read = returns.rolling(6, min_periods=1).mean(), "estimates.dated=before"
    result = diffxi.backtest(returns, leaky, sigma=returns[:40].cov(), read=read, **WALK)
    assert "seem to know the future" in result.warnings[0]
    assert "Your own Σ" in result.warnings[1]
    assert "inputs look wrong" in result.verdict


def test_a_late_fault_leaves_the_earlier_run_as_it_was(returns, tmp_path):
    diffxi.backtest(returns, out=tmp_path, **WALK)
    whole = contents(tmp_path)
    returns.iloc[110:, 0] = np.nan
    limits = {"groups": {"rest": {"assets": list("BCD"), "max": 0.8}}}
    with pytest.raises(DiffxiError, match=r"On 2009-04-30.*rest"):
        diffxi.backtest(returns, out=tmp_path, overwrite=True, **limits, **WALK)
    assert contents(tmp_path) == whole


def test_a_book_that_never_opens_a_position_says_so(returns):
    result = diffxi.backtest(returns, budget=0, cost_aversion=1, cost_bps=2000, **WALK)
    assert not result.weights["learned"].round(9).any(axis=None)
    assert result.verdict.startswith("The learned Ξ took no bet")
    assert "interval" not in result.verdict


def test_weights_drift_between_rebalances_and_a_refit_waits_for_one(returns):
    result = diffxi.backtest(returns, rebalance_every=3, **WALK)
    assert (result.turnover["learned"] > 1e-12).tolist() == [True, False, False] * 20
    assert result.refits.index.tolist() == returns.index[[60, 81, 102]].tolist()
    grown = (1 + returns[60:62]).prod()
    np.testing.assert_allclose(result.weights["equal_weight"].iloc[2], grown / grown.sum())
