import numpy as np
import pytest

import diffxi
from diffxi import DiffxiError
from tests.solvers import cases
from tests.support import QUICK, monthly


@pytest.fixture(scope="module")
def learned():
    return diffxi.fit(monthly()[:100], window=12, candidate="free", **QUICK)


@pytest.mark.parametrize("refresh", [False, True])
def test_weights_for_fresh_returns_in_another_order(learned, returns, refresh):
    result = diffxi.allocate(learned, returns[list("DCBA")], refresh_sigma=refresh)
    mu_hat, sigma = (
        returns[-12:].mean().to_numpy(),
        returns[: 120 if refresh else 100].cov().to_numpy(),
    )
    expected = cases.reference(mu_hat, learned.xi.to_numpy(), sigma, learned.max_variance)
    assert result.weights[list("ABCD")].to_numpy() == pytest.approx(expected, abs=1e-6)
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


def test_the_forecast_is_for_the_period_after_the_returns(learned, returns, caplog):
    forecasts = monthly(periods=123, seed=1) / 5
    np.testing.assert_allclose(
        diffxi.allocate(learned, returns, forecasts).estimate, forecasts.iloc[120]
    )
    with pytest.raises(DiffxiError, match="no forecast for the period after 2009-12-31"):
        diffxi.allocate(learned, returns, forecasts[:50])
    diffxi.allocate(learned, estimates=forecasts[:50])
    assert "a period that training had seen" in caplog.text
