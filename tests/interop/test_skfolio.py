import importlib
import sys

import numpy as np
import pytest
from cvxpy.reductions.chain import Chain
from sklearn.base import clone

import diffxi
from diffxi import DiffxiError

pytest.importorskip("skfolio")

from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import EmpiricalMu
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.prior import EmpiricalPrior, ReturnDistribution

from diffxi.interop.skfolio import XiUncertaintySet, limits

MODULE = "diffxi.interop.skfolio"


def mean_risk(uncertainty, **options):
    defaults = {
        "objective_function": ObjectiveFunction.MAXIMIZE_RETURN,
        "prior_estimator": EmpiricalPrior(mu_estimator=EmpiricalMu(window_size=24)),
        "max_variance": 0.002,
        "scale_objective": 100,
    }
    return MeanRisk(mu_uncertainty_set_estimator=uncertainty, **defaults | options)


def test_an_export_walks_forward_only_on_dates_that_it_never_saw(exports, returns, tmp_path):
    learned, X = exports["binding cap"], returns.iloc[:, [2, 5, 0, 4, 1, 3]]
    learned.save(tmp_path / "xi.npz")
    model, folds = (
        mean_risk(XiUncertaintySet(tmp_path / "xi.npz")),
        WalkForward(train_size=72, test_size=24),
    )
    clone(model).fit(X)
    with pytest.raises(DiffxiError, match="X ends on 2005-12-31"):
        cross_val_predict(model, X, cv=folds)
    walked = cross_val_predict(model, X.shift(120, freq="ME"), cv=folds)
    assert len(walked) == 2
    for fold, portfolio in enumerate(walked):
        past = X.iloc[24 * fold : 24 * fold + 72]
        expected = learned.weights(past.tail(24).mean(), past.cov(), 0.002)
        np.testing.assert_allclose(portfolio.weights, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, lambda X: X.iloc[:, ::-1]])
def test_it_learns_xi_and_holds_the_limits_of_its_settings(form, returns):
    settings = {
        "candidate": "return-variance",
        "steps": 5,
        "max_weight": 0.2,
        "max_variance": 0.002,
    }
    settings |= {"window": 24, "cross_check": "never"}
    X, own = form(returns), diffxi.fit(form(returns), **settings)
    with pytest.raises(DiffxiError, match="add_constraints"):
        mean_risk(XiUncertaintySet(settings=settings)).fit(X)
    model = mean_risk(XiUncertaintySet(settings=settings, with_limits=True), add_constraints=limits)
    expected = own.weights(own.next_estimate)
    assert own.xi.nunique() == 6
    assert expected.max() == pytest.approx(0.2)
    np.testing.assert_allclose(model.fit(X).weights_, expected, rtol=0, atol=1e-4)


def test_another_estimate_of_mu_and_a_simulated_xi_are_announced(exports, returns, caplog):
    mean_risk(XiUncertaintySet(exports["simulated"]), prior_estimator=None).fit(returns)
    assert "EmpiricalMu(window_size=24)" in caplog.text
    assert "memorised" in caplog.text


def test_what_would_give_wrong_weights_is_refused(exports, returns):
    learned = exports["binding cap"]
    daily = returns.set_axis(np.datetime64("2020-01-01") + np.arange(len(returns)))
    faults = {
        "names no assets": returns.to_numpy(),
        "unknown 'Gas'": returns.rename(columns={"Oil": "Gas"}),
        "periods a year": daily,
    }
    for message, X in faults.items():
        with pytest.raises(DiffxiError, match=message):
            mean_risk(XiUncertaintySet(learned)).fit(X)
    with pytest.raises(DiffxiError, match="not both"):
        XiUncertaintySet(learned, settings={"window": 6}).fit(returns)
    fewer = ReturnDistribution(mu=np.zeros(5), covariance=np.eye(5), returns=np.zeros((9, 5)))
    with pytest.raises(DiffxiError, match="only 5 of the 6"):
        XiUncertaintySet(learned).fit(returns, return_distribution=fewer)


def test_limits_are_refused_where_skfolio_rescales_the_weights(exports, returns):
    uncertainty = XiUncertaintySet(exports["bounds"], with_limits=True)
    ratio = ObjectiveFunction.MAXIMIZE_RATIO
    with pytest.raises(TypeError) as caught:  # skfolio wraps whatever add_constraints raises
        mean_risk(uncertainty, objective_function=ratio, add_constraints=limits).fit(returns)
    assert "rescales the weights" in str(caught.value.__cause__)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, MODULE)
    monkeypatch.setitem(sys.modules, "skfolio.optimization", None)
    with pytest.raises(ImportError, match=r"diffxi\[skfolio\]") as caught:
        importlib.import_module(MODULE)
    assert isinstance(caught.value, DiffxiError)


def test_an_overwritten_cvxpy_comes_with_its_repair(monkeypatch, returns):
    monkeypatch.delitem(sys.modules, MODULE)
    monkeypatch.delattr(Chain, "compose_var_id_map")
    with pytest.raises(DiffxiError, match=r"force-reinstall.*cvxpy-base"):
        importlib.import_module(MODULE)
    with pytest.raises(DiffxiError, match=r"force-reinstall.*cvxpy-base"):
        diffxi.fit(returns)
