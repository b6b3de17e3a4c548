"""`RobustPortfolio` takes what scikit-learn's tools hand to any estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import issparse
from sklearn import config_context
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import diffxi
from tests.support import BRIEF, monthly

FOLDS = TimeSeriesSplit(2)


@pytest.fixture
def returns():
    """Under the names that the forecasts have."""
    return monthly()


@pytest.fixture
def model():
    return diffxi.RobustPortfolio(settings=BRIEF)


def test_y_is_ignored(model, returns):
    expected = model.fit(returns).weights_
    np.testing.assert_array_equal(model.fit(returns, returns.mean(axis=1)).weights_, expected)


def test_lists_are_taken_as_arrays(model, returns):
    expected, rows = model.fit(returns).predict(returns), returns.to_numpy().tolist()
    np.testing.assert_allclose(model.fit(rows).predict(rows), expected, atol=1e-9)


def sharpe_ratios(returns, forecasts, rows_used):
    for past, future in FOLDS.split(returns):
        fitted = diffxi.fit(returns.iloc[past], forecasts.iloc[past], **BRIEF)
        weights = fitted.weights(forecasts.iloc[rows_used(past, future)]).to_numpy()
        earned = (weights * returns.iloc[future]).sum(axis=1)
        yield earned.mean() / earned.std()


@pytest.mark.parametrize("form", [lambda table: table, np.asarray], ids=["labelled", "arrays"])
def test_a_fold_given_no_later_forecast_keeps_its_last_portfolio(
    model, returns, forecasts, form, warned
):
    params = {"estimates": form(forecasts[:120])}
    scores = cross_val_score(model, form(returns), cv=FOLDS, params=params, error_score="raise")
    assert "last forecast" in warned()
    expected = sharpe_ratios(returns, forecasts, lambda past, future: past[-1:])
    assert scores == pytest.approx(list(expected))


def test_routed_forecasts_rebalance_every_tested_row(model, returns, forecasts):
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(estimates=True).set_score_request(estimates=True)
        params = {"estimates": forecasts[:120]}
        scores = cross_val_score(model, returns, cv=FOLDS, params=params, error_score="raise")
    expected = sharpe_ratios(returns, forecasts, lambda past, future: future)
    assert scores == pytest.approx(list(expected))


class OnSmallValues(diffxi.RobustPortfolio):
    """scikit-learn's checks use values near 1, which as returns would be refused."""

    def fit(self, X, y=None, estimates=None):
        return super().fit(small(X), y, estimates)

    def predict(self, X, estimates=None):
        return super().predict(small(X), estimates)


def small(X):
    values = X if isinstance(X, pd.DataFrame) or issparse(X) else np.asarray(X)
    return values / 1000 if np.issubdtype(np.asarray(values).dtype, np.number) else values


NOT_APPLICABLE = {"check_estimators_pickle": "it asks what an asset earns where it has no return"}


@parametrize_with_checks(
    [OnSmallValues(window=1, max_variance=1.0, settings=BRIEF)],
    expected_failed_checks=lambda _: NOT_APPLICABLE,
)
def test_scikit_learn_s_own_checks(estimator, check):
    check(estimator)
