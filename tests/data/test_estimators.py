import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

from diffxi.data import averages
from diffxi.data.covariance import covariance, statistical_factors
from diffxi.data.market import synthetic_market
from tests.support import monthly

RETURNS = monthly(periods=400)


def test_a_trailing_mean_uses_only_earlier_rows():
    means = averages.trailing_means(RETURNS.to_numpy(), np.arange(400), 12)
    np.testing.assert_allclose(means, RETURNS.rolling(12).mean().shift(1), atol=1e-15)


def test_the_exponential_mean_matches_pandas():
    expected = RETURNS[-13:-1].ewm(halflife=4).mean()[-1:]
    np.testing.assert_allclose(averages.trailing_means(RETURNS.to_numpy(), [399], 12, 4), expected)


def test_a_gap_in_the_window_is_not_a_zero():
    assert averages.trailing_means(np.array([[0.1], [np.nan], [0.3]]), [3], 3) == pytest.approx(0.2)


def test_past_variances_match_pandas_through_gaps():
    gappy, rows = RETURNS.mask(RETURNS.abs() < 0.01), np.array([20, 21, 150, 400])
    expected = gappy.ewm(halflife=6).var(bias=True).iloc[rows - 1]
    np.testing.assert_allclose(next(averages.past_variances(gappy.to_numpy(), rows, 6)), expected)


def test_ledoit_wolf_is_scikit_learn_s():
    few = monthly(range(30), periods=20).to_numpy()
    np.testing.assert_allclose(covariance(few, "ledoit-wolf"), ledoit_wolf(few)[0], rtol=1e-12)


@pytest.mark.parametrize("dates", [80, 600])
def test_statistical_factors_keep_variances_and_find_safer_portfolios_than_shrinkage(dates):
    returns = synthetic_market(150, dates + 3000).to_numpy()
    seen, unseen = returns[:dates], returns[dates:]
    factors = statistical_factors(seen, 5)
    np.testing.assert_allclose(factors.diagonal(), seen.var(0, ddof=1))

    def realised(sigma):
        weights = np.linalg.solve(sigma, np.ones(150))
        return (unseen @ weights / weights.sum()).std()

    assert realised(factors.dense()) < realised(covariance(seen, "ledoit-wolf"))


def test_covariances_match_pandas():
    np.testing.assert_allclose(covariance(RETURNS.to_numpy()), RETURNS.cov())
    weighted = covariance(RETURNS.to_numpy(), "exponential", 30)
    np.testing.assert_allclose(weighted, RETURNS.ewm(halflife=30).cov()[-4:])


def test_the_default_is_definite_when_assets_outnumber_dates():
    few = monthly(range(30), periods=20).to_numpy()
    assert np.linalg.matrix_rank(covariance(few, "sample")) == 19
    assert np.linalg.eigvalsh(covariance(few)).min() > 1e-5


def test_a_young_asset_keeps_its_risk_and_costs_the_others_no_history():
    whole = synthetic_market(12, 4000).to_numpy()
    young = whole.copy()
    young[:3000, 0] = np.nan
    sigma, expected = covariance(young), np.cov(whole.T)
    np.testing.assert_allclose(sigma[1:, 1:], expected[1:, 1:])
    assert sigma[0, 0] == pytest.approx(expected[0, 0], rel=0.1)
    assert sigma[0, 1:].mean() == pytest.approx(expected[0, 1:].mean(), rel=0.15)
    assert np.linalg.eigvalsh(sigma).min() > 0
