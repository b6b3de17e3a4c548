"""The default learner: ξ as a function of features."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import torch

import diffxi
from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.data.market import feature_market, synthetic_market
from diffxi.training.learner import Learner
from tests.support import monthly

SIGMA = synthetic_market(30).cov()
MARKET = feature_market(SIGMA, 181)
RETURNS, FORECASTS, FEATURES = MARKET["returns"][:-1], MARKET["forecasts"], MARKET["features"]
OPTIONS = {"max_weight": 0.2, "cross_check": "never"}


@pytest.fixture(scope="module")
def learned():
    return diffxi.fit(RETURNS, FORECASTS, features=FEATURES, **OPTIONS)


def test_a_standard_error_is_found_and_noise_is_not(learned):
    effects = learned.effects
    assert effects.loc["standard_error", "low"] > 1
    assert (
        effects["slope"].filter(like="noise").abs().max() < effects["slope"]["standard_error"] / 2
    )
    assert np.log(learned.xi).corr(np.log(MARKET["errors"].iloc[-1])) > 0.7
    assert "as large as Markowitz's" in learned.origin.restraint


def test_features_may_have_any_scale_and_come_in_the_forecasts_file(learned):
    long = (1e6 * FEATURES).assign(forecast=FORECASTS.stack())
    np.testing.assert_allclose(diffxi.fit(RETURNS, long, **OPTIONS).xi, learned.xi, rtol=1e-6)


@pytest.mark.parametrize("name", ["xi.json", "xi.npz", "xi.csv"])
def test_an_export_holds_the_model(learned, tmp_path, name):
    learned.save(tmp_path / name, yearly=True, percent=True)
    loaded = diffxi.load(tmp_path / name)
    pd.testing.assert_frame_equal(loaded.effects, learned.effects)
    inputs = RETURNS[:-9], FORECASTS
    ours, theirs = (
        diffxi.allocate(x, *inputs, features=FEATURES, as_of=RETURNS.index[-9])
        for x in (loaded, learned)
    )
    np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-9)


def test_a_new_name_gets_its_xi_from_its_features(caplog):
    new = RETURNS.columns[0]
    others = FEATURES.drop(new, level="asset")
    learned = diffxi.fit(
        RETURNS.drop(columns=new), FORECASTS.drop(columns=new), features=others, **OPTIONS
    )
    forecasts, features, today = FORECASTS.copy(), FEATURES.copy(), FORECASTS.index[-1]
    forecasts.loc[today, new], weights = 0.03, []
    for error in (0.001, 0.03):
        features.loc[(today, new), "standard_error"] = error
        weights.append(diffxi.allocate(learned, RETURNS, forecasts, features=features).weights[new])
    assert weights[0] > 3 * weights[1]
    assert "Σ is estimated afresh" in caplog.text


def test_scores_become_returns_by_their_information_coefficient():
    rng, dates = np.random.default_rng(0), monthly(periods=241).index
    scores = pd.DataFrame(rng.normal(size=(241, 30)), dates, SIGMA.columns)
    returns = (0.05 * (0.1 * scores + rng.normal(size=scores.shape)))[:-1]
    quick = OPTIONS | {"estimates_kind": "scores", "steps": 2}
    learned = diffxi.fit(returns, scores, **quick)
    assert learned.origin.information_coefficient == pytest.approx(0.1, abs=0.025)
    assert learned.next_estimate.std() == pytest.approx(0.005, rel=0.3)
    np.testing.assert_allclose(
        diffxi.fit(returns, 50 + 10 * scores, **quick).xi, learned.xi, rtol=1e-6
    )
    ranks = diffxi.fit(returns, scores.rank(axis=1), **quick)
    assert ranks.next_estimate.corr(learned.next_estimate) > 0.9


def test_scores_that_point_the_wrong_way_are_not_turned_round(caplog):
    learned = diffxi.fit(RETURNS, -MARKET["means"], estimates_kind="scores", steps=1, **OPTIONS)
    assert learned.next_estimate.corr(MARKET["means"].iloc[-1]) < -0.9
    assert "A high score must mean buy" in caplog.text


@pytest.mark.parametrize(
    "limits",
    [
        {"max_turnover": 0.15},
        {"cost_aversion": "learn", "cost_bps": 50},
        {"refine_estimates": True, "fund_size": 1e9, "volumes": dict.fromkeys("ABCDE", 4e8)},
    ],
    ids=["turnover", "costs", "impact and a refiner"],
)
def test_batched_steps_settle_on_the_gradient_of_the_true_walk(limits):
    given = {"returns": monthly("ABCDE", 40), "window": 12, "benchmark": "equal", **limits}
    job = prepare(Settings.of(given | {"risk_scale": 1}))
    learner = Learner(job.policy, job.panel, job.recipe)
    loss, point = learner.loss, learner.descent.start - 0.3
    for step in range(1, 2 * len(loss.trials)):
        parameters = point.clone().requires_grad_()
        loss(parameters, step).backward()

    steps = 1e-6 * torch.eye(len(point), dtype=point.dtype)
    expected = [(loss.exactly(point + step) - loss.exactly(point - step)) / 2e-6 for step in steps]
    assert parameters.grad.tolist() == pytest.approx(expected, abs=1e-4)


def test_a_fit_on_linked_dates_frees_its_trials():
    """Or a backtest's memory would grow with every refit."""
    given = {"returns": monthly("ABCDE", 40), "window": 12, "max_turnover": 0.2}
    job = prepare(Settings.of(given))
    learner = Learner(job.policy, job.panel, job.recipe)
    assert learner.loss.links_dates
    learner.loss(learner.descent.start.clone().requires_grad_(), 1).backward()
    trials = weakref.ref(learner.loss.trials)
    del learner
    gc.collect()
    assert trials() is None
