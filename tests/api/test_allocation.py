from dataclasses import replace

import numpy as np
import pytest

import diffxi
from diffxi import DiffxiError
from tests.solvers import cases
from tests.support import QUICK, monthly, remedies


@pytest.fixture(scope="module")
def learned():
    return diffxi.fit(monthly()[:100], window=12, candidate="free", covariance="auto", **QUICK)


@pytest.mark.parametrize("refresh", [False, True])
def test_weights_for_fresh_returns_in_another_order(learned, returns, refresh):
    result = diffxi.allocate(learned, returns[list("DCBA")], refresh_sigma=refresh)
    mu_hat, sigma = (
        returns[-12:].mean().to_numpy(),
        returns[: 120 if refresh else 100].cov().to_numpy(),
    )
    cap = 1.15 * sigma.mean()  # the default, which goes with its Σ
    expected = cases.reference(mu_hat, learned.xi.to_numpy(), sigma, cap)
    assert result.weights.to_numpy() == pytest.approx(expected, abs=1e-6)
    assert result.expected_return == pytest.approx(expected @ mu_hat)
    assert result.volatility**2 == pytest.approx(cases.variance(expected, sigma))


def test_whether_the_cap_binds(learned):
    riskiest = (learned.sigma.sum() == learned.sigma.sum().max()) * 0.2
    assert diffxi.allocate(learned, estimates=riskiest).cap_binds
    assert not diffxi.allocate(learned, estimates=riskiest, max_variance=1.0).cap_binds


def test_with_no_data_it_uses_the_stored_estimate(learned, returns):
    np.testing.assert_allclose(
        diffxi.allocate(learned).weights, diffxi.allocate(learned, returns[:100]).weights
    )


def test_data_that_would_give_wrong_weights_is_refused(learned, returns):
    faults = {
        "needs 12 returns": returns[-11:],
        "12 periods a year": returns[::3],
    }
    for cause, data in faults.items():
        with pytest.raises(DiffxiError, match=cause):
            diffxi.allocate(learned, data)
    with pytest.raises(DiffxiError, match="--estimates"):
        diffxi.allocate(diffxi.fit(returns, monthly(seed=1) / 5, **QUICK), returns)


def test_files_are_read_as_training_read_them(returns, tmp_path):
    forecasts = monthly(periods=121, seed=1) * 3
    np.log1p(returns).to_csv(tmp_path / "log.csv")
    forecasts.to_csv(tmp_path / "alphas.csv")
    options = QUICK | {"kind": "log", "assets": "A,B,D"}
    trailing = diffxi.fit(tmp_path / "log.csv", **options)
    estimate = diffxi.allocate(trailing, tmp_path / "log.csv").estimate
    np.testing.assert_allclose(estimate, returns[-24:][list("ABD")].mean())
    own = diffxi.fit(
        tmp_path / "log.csv", tmp_path / "alphas.csv", estimates_kind="percent", **options
    )
    own.save(tmp_path / "xi.json")
    estimate = diffxi.allocate(tmp_path / "xi.json", estimates=tmp_path / "alphas.csv").estimate
    np.testing.assert_allclose(estimate, forecasts[list("ABD")].iloc[-1] / 100)
    with pytest.raises(DiffxiError, match="estimates_kind='percent'"):
        diffxi.allocate(own, estimates=forecasts)


def test_the_forecast_is_for_the_period_after_the_returns(learned, returns):
    forecasts = monthly(periods=123, seed=1) / 5
    found = remedies(diffxi.allocate, "run to 2010-03-31.*2009-12-31", learned, returns, forecasts)
    np.testing.assert_allclose(found["2010-01"].estimate, forecasts.iloc[120])
    with pytest.raises(DiffxiError, match="no forecast for the period after 2009-12-31"):
        diffxi.allocate(learned, returns, forecasts[:50])
    found = remedies(diffxi.allocate, "which is past", learned, estimates=forecasts[:50])
    np.testing.assert_allclose(found["stale"].estimate, forecasts.iloc[49])


def test_returns_without_names_are_in_training_s_order(returns):
    capped = diffxi.fit(returns, window=12, max_weight={"*": 0.6, "A": 0.1}, **QUICK)
    named = diffxi.allocate(capped, returns).weights
    assert diffxi.allocate(capped, returns.to_numpy()).weights.to_dict() == pytest.approx(
        named.to_dict()
    )
    with pytest.raises(DiffxiError, match="3 columns without names, and training had 4"):
        diffxi.allocate(capped, returns.to_numpy()[:, :3])


def test_of_forecasts_that_cannot_be_lined_up_only_a_single_row_is_taken(learned, returns):
    forecasts, undated = monthly(periods=123, seed=1) / 5, returns.reset_index(drop=True)
    for given in ((returns, forecasts.iloc[-1].to_dict()), (undated, forecasts[-1:])):
        np.testing.assert_allclose(diffxi.allocate(learned, *given).estimate, forecasts.iloc[-1])
    with pytest.raises(DiffxiError, match="Date both"):
        diffxi.allocate(learned, undated, forecasts)


def test_a_fixed_xi_trades_whatever_has_a_forecast(learned, returns, caplog):
    fixed, forecasts = replace(learned, model=None), {"A": 0.0, "B": 0.05, "C": 0.0, "D": 0.0}
    returns.iloc[-1, 1] = np.nan
    weights = remedies(diffxi.allocate, "delisted", fixed, returns, forecasts, refresh_sigma=False)[
        "universe"
    ].weights
    np.testing.assert_allclose(weights, fixed.weights(forecasts), atol=1e-9)
    assert weights["B"] > 0.1
    assert "'B' have no return for 2009-12-31" in caplog.text
    assert diffxi.allocate(learned, returns, forecasts).weights["B"] == 0


def test_a_fixed_xi_of_many_assets_is_refreshed_with_the_dense_sigma_that_it_was_trained_on():
    returns = monthly([f"S{number}" for number in range(110)], 80)
    fixed = diffxi.fit(returns, trials="simulated", window=12, batch_size=8, **QUICK)
    weights = diffxi.allocate(fixed, returns, refresh_sigma=True).weights
    np.testing.assert_allclose(weights, fixed.weights(returns[-12:].mean()), atol=1e-8)
