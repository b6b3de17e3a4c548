"""The default estimate of Σ."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from diffxi.data import covariance
from diffxi.data.covariance import shrunk
from diffxi.data.estimators import MOST_FOR_DENSE, Estimators
from diffxi.data.panel import Panel


def market(assets, factors, dates=180, seed=0):
    """Returns and their true Σ. The factors' sizes fall slowly, as long-short portfolios' do."""
    random = np.random.default_rng(seed)
    loadings = 0.02 * random.normal(size=(assets, factors)) / np.arange(1, factors + 1) ** 0.7
    loadings[:, 0] = 0.04 * random.uniform(0.5, 1.5, assets)
    own = random.uniform(0.01, 0.03, assets)
    returns = random.normal(size=(dates, factors)) @ loadings.T
    returns += own * random.normal(size=returns.shape)
    return returns, loadings @ loadings.T + np.diag(own**2)


def test_the_shrinkage_is_that_of_leaving_each_date_out_in_fact():
    returns, _ = market(12, 4, dates=30)
    weights = np.linspace(1, 3, 30) / 60
    returns /= (weights @ (returns - weights @ returns) ** 2) ** 0.5
    scores = (returns - weights @ returns) * weights[:, None] ** 0.5

    def loss(shrinkage):
        total = 0
        for date, weight in enumerate(weights):
            others, rest = np.delete(returns, date, 0), np.delete(weights, date)
            mean = rest @ others / rest.sum()
            matrix = (1 - shrinkage) * rest * (others - mean).T @ (others - mean)
            matrix += shrinkage * np.eye(12)
            total -= weight * multivariate_normal(mean, matrix).logpdf(returns[date])
        return total

    best = minimize_scalar(loss, bounds=(0.003, 0.99)).x
    found = covariance._cross_validated(*covariance._principal_components(scores), weights, 12)
    assert found == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(("assets", "factors"), [(10, 2), (60, 30), (150, 3), (150, 60), (600, 8)])
def test_it_finds_safer_portfolios_than_the_blend_and_keeps_the_market_s_risk(assets, factors):
    def least_variance(estimate, truth):
        weights = np.linalg.solve(estimate, np.ones(assets))
        return weights @ truth @ weights / weights.sum() ** 2

    ratios = []
    for seed in range(3):
        returns, truth = market(assets, factors, seed=seed)
        ours, blend = shrunk(returns, 12).dense(), covariance.blend(returns, 12)
        ratios.append(least_variance(ours, truth) / least_variance(blend, truth))
        assert ours.mean() == pytest.approx(blend.mean(), rel=0.05)
    assert np.mean(ratios) < 1.02


def test_the_data_choose_the_number_of_factors():
    few, many = (shrunk(market(150, k)[0], 12).loadings.shape[1] for k in (1, 60))
    assert few < 5 < 20 < many


def test_there_is_no_cliff_where_the_factor_form_takes_over():
    returns, _ = market(MOST_FOR_DENSE + 1, 40)
    estimators, sigmas = Estimators(12, covariance="shrunk"), []
    for count in (MOST_FOR_DENSE, MOST_FOR_DENSE + 1):
        panel = Panel.of(pd.DataFrame(returns[:, :count]), 12)
        sigmas.append(
            estimators.sigma(panel, 180, np.arange(count), estimators.uses_factors(panel))
        )
    dense, factors = sigmas
    hedged = np.linalg.solve(dense, np.cos(np.arange(MOST_FOR_DENSE)))
    assert hedged @ factors.dense()[:-1, :-1] @ hedged == pytest.approx(
        hedged @ dense @ hedged, rel=0.05
    )


@pytest.mark.parametrize("dates", [2, 3, 40])
@pytest.mark.parametrize("assets", [1, 2, 7])
def test_constant_repeated_and_young_assets_leave_it_valid(dates, assets):
    returns = market(7, 2, dates=dates)[0]
    returns[:, 1], returns[:, 2], returns[:-2, 3] = 0.002, returns[:, 0], np.nan
    sigma = shrunk(returns[:, :assets], 12).dense()
    assert np.linalg.eigvalsh(sigma).min() > -1e-18
    assert sigma[0, 0] > 0
    assert assets == 1 or abs(sigma[1]).max() < 1e-30
    assert abs(shrunk(returns[:, [1]], 12).dense()).max() < 1e-30
