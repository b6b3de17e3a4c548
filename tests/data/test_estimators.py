import numpy as np
import pytest

from diffxi.data import estimators
from tests.support import monthly

RETURNS = monthly(periods=400)


def test_a_trailing_mean_uses_only_earlier_rows():
    means = estimators.trailing_means(RETURNS.to_numpy(), 12)
    np.testing.assert_allclose(means, RETURNS.rolling(12).mean().shift(1), atol=1e-15)


def test_the_exponential_mean_matches_pandas():
    expected = RETURNS[-13:-1].ewm(halflife=4).mean().iloc[-1]
    np.testing.assert_allclose(estimators.trailing_means(RETURNS.to_numpy(), 12, 4)[-1], expected)
    np.testing.assert_allclose(estimators.latest_mean(RETURNS[:-1].to_numpy(), 12, 4), expected)


def test_a_gap_in_the_window_is_not_a_zero():
    assert estimators.latest_mean(np.array([[0.1], [np.nan], [0.3]]), 3) == pytest.approx([0.2])


def test_covariances_match_pandas():
    np.testing.assert_allclose(estimators.covariance(RETURNS.to_numpy()), RETURNS.cov())
    weighted = estimators.covariance(RETURNS.to_numpy(), "exponential", 30)
    np.testing.assert_allclose(weighted, RETURNS.ewm(halflife=30).cov()[-4:])


def test_the_default_is_definite_when_assets_outnumber_dates():
    few = monthly(range(30), periods=20).to_numpy()
    assert np.linalg.matrix_rank(estimators.covariance(few, "sample")) == 19
    assert np.linalg.eigvalsh(estimators.covariance(few)).min() > 1e-5


def test_a_young_asset_keeps_its_risk_and_costs_the_others_no_history():
    whole = monthly(range(12), periods=4000).to_numpy()
    young = whole.copy()
    young[:3000, 0] = np.nan
    sigma, expected = estimators.covariance(young), np.cov(whole.T)
    np.testing.assert_allclose(sigma[1:, 1:], expected[1:, 1:])
    assert sigma[0, 0] == pytest.approx(expected[0, 0], rel=0.1)
    assert sigma[0, 1:].mean() == pytest.approx(expected[0, 1:].mean(), rel=0.15)
    assert np.linalg.eigvalsh(sigma).min() > 0
