import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import diffxi
from diffxi import DiffxiError, RobustPortfolio

QUICK = {"candidate": "return-variance", "steps": 3, "cross_check": "never"}


@pytest.fixture(scope="module")
def model(returns):
    return RobustPortfolio(window=12, max_weight=0.4, settings=QUICK).fit(returns)


def test_it_learns_what_fit_learns(model, returns):
    own = diffxi.fit(returns, window=12, max_weight=0.4, **QUICK)
    pd.testing.assert_series_equal(model.xi_, own.xi)
    np.testing.assert_allclose(model.weights_, own.weights(returns.tail(12).mean()), atol=1e-9)
    pd.testing.assert_frame_equal(model.weights(returns.tail(3)), own.weights(returns.tail(3)))
    assert list(model.feature_names_in_) == list(returns.columns)


def test_it_clones_pickles_and_displays(model):
    copy = clone(model)
    assert copy.get_params() == model.get_params()
    assert copy.set_params(window=6).window == 6
    assert not hasattr(copy, "weights_")
    with pytest.raises(NotFittedError):
        copy.weights([0.0] * 6)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(model)).weights_, model.weights_)
    assert "RobustPortfolio" in model._repr_html_()


@pytest.mark.parametrize("rows", [slice(-24, None), slice(-1, None), slice(None, None, -1)])
def test_predictions_match_assets_by_name_and_keep_the_rows(rows, model, returns):
    X = returns.iloc[rows]
    expected = (X @ model.weights_).rename("return")
    pd.testing.assert_series_equal(model.predict(X.iloc[:, [2, 5, 0, 4, 1, 3]]), expected)
    np.testing.assert_allclose(model.predict(X.to_numpy()), expected)


def test_the_score_is_the_sharpe_ratio(model, returns):
    earned = returns.to_numpy() @ model.weights_.to_numpy()
    assert model.score(returns) == pytest.approx(earned.mean() / earned.std(ddof=1))


@pytest.mark.parametrize(
    "form", [np.asarray, lambda X: X.set_axis([50, 40, 30, 20, 10, 60], axis=1)]
)
def test_arrays_and_numbered_columns_give_the_same_weights(form, model, returns):
    other = clone(model).fit(form(returns))
    np.testing.assert_allclose(other.weights_, model.weights_, atol=1e-9)
    np.testing.assert_allclose(other.predict(form(returns)), model.predict(returns), atol=1e-9)


def test_an_asset_left_out_gets_no_weight(model, returns):
    gappy = returns.assign(Oil=returns["Oil"].mask(returns.index.year < 2005))
    other = clone(model).fit(gappy)
    assert other.weights_["Oil"] == 0
    assert other.predict(gappy).notna().all()


def test_forecasts_need_a_row_for_the_next_period(returns):
    X = returns.to_numpy()
    forecasts = np.random.default_rng(0).normal(0.01, 0.01, (len(X) + 1, 6))
    model = RobustPortfolio(settings=QUICK).fit(X, estimates=forecasts)
    np.testing.assert_allclose(model.weights_, model.weights(forecasts[-1]))
    with pytest.raises(DiffxiError, match="one more row"):
        _ = model.fit(X, estimates=forecasts[:-1]).weights_
    assert "RobustPortfolio" in model._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 6, "settings": {"window": 12}}, "Give it once"),
        ({"settings": {"windwo": 12}}, "Did you mean 'window'"),
        ({"settings": {"frequency": "yearly"}}, "read_returns"),
        ({"settings": {"kind": "percent"}}, "read_returns"),
    ],
)
def test_bad_settings_are_refused(options, message, returns):
    with pytest.raises(DiffxiError, match=message):
        RobustPortfolio(**options).fit(returns)


def test_bad_data_is_refused(model, returns):
    daily = returns.set_axis(pd.bdate_range("2020-01-01", periods=len(returns)))
    gappy = returns.copy()
    gappy.loc[gappy.index[5], model.weights_.idxmax()] = np.nan
    faults = {
        "lacks 'Oil'": returns.drop(columns="Oil"),
        "5 columns": returns.to_numpy()[:, 1:],
        "periods a year": daily,
        "gaps": gappy,
        "dates in the index": returns.reset_index(names="Date"),
        "DataFrame or an array": "returns.csv",
    }
    for message, X in faults.items():
        with pytest.raises(DiffxiError, match=message):
            model.predict(X)
