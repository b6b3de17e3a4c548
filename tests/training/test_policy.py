"""The blend, the risk scale, refined estimates, signals and the plain rival."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.data.covariance import blend
from diffxi.data.market import feature_market, synthetic_market
from tests.support import monthly

NAMES = list("ABCDEFGH")
RETURNS, FORECASTS = monthly(NAMES, 72), monthly(NAMES, 73, seed=1) / 5
BOOK = {"budget": 0, "max_volatility": 0.05, "steps": 3, "cross_check": "never"}
WALK = {"history": 48, "refit_every": 12, "leave_out": "rules,tuned_identity"}


def long(**tables):
    return pd.DataFrame({name: table.stack() for name, table in tables.items()})


def test_the_blend_is_the_mean_of_pandas_weighted_covariances():
    parts = [RETURNS.ewm(halflife=months).cov().loc[RETURNS.index[-1]] for months in (6, 24, 96)]
    mean, centring = sum(parts).to_numpy() / 3, np.eye(8) - 1 / 8
    expected = mean + 0.05 * np.diag(np.diag(centring @ mean @ centring))
    np.testing.assert_allclose(blend(RETURNS.to_numpy(), 12), expected, rtol=1e-10)


@pytest.mark.parametrize(("understated", "scaled"), [(3, True), (1 / 3, False)])
def test_the_scale_makes_up_for_a_sigma_that_understates_risk(understated, scaled):
    returns, forecasts = monthly(NAMES, 300), monthly(NAMES, 300, seed=1) / 5
    sigma = returns[:120].cov() / understated
    given = BOOK | WALK | {"history": 120, "refit_every": 180, "sigma": sigma}
    walk = diffxi.backtest(returns, forecasts, cost_bps=0, **given)
    risk = walk.summary["volatility_to_cap"]
    assert risk["plain"] == pytest.approx(understated**0.5, rel=0.15)
    assert risk["markowitz"] == pytest.approx(1 if scaled else risk["plain"], rel=0.15)
    assert walk.risk_scale.mean() == pytest.approx(max(understated, 1), rel=0.2)
    assert (walk.variances["markowitz"] <= walk.caps / walk.risk_scale * (1 + 1e-8)).all()


def test_plain_is_markowitz_with_nothing_learned():
    ours = diffxi.backtest(RETURNS, FORECASTS, refine_estimates=True, **BOOK, **WALK)
    bare = diffxi.backtest(RETURNS, FORECASTS, risk_scale=1, cost_aversion=1, **BOOK, **WALK)
    np.testing.assert_allclose(ours.weights["plain"], bare.weights["markowitz"], atol=1e-9)
    assert "plain" in ours.judgement.outcomes


POLICIES = {
    "refined": lambda forecasts: {"estimates": forecasts, "refine_estimates": True},
    "signals": lambda forecasts: {"signals": long(a=forecasts, b=forecasts.rolling(6).mean())},
    "slow rebalancing": lambda forecasts: {"estimates": forecasts, "rebalance_every": 3},
}
PREDICTIVE = (FORECASTS + RETURNS / 8).fillna(FORECASTS)


@pytest.fixture(scope="module", params=POLICIES)
def walked(request):
    given = POLICIES[request.param]
    return given, diffxi.backtest(RETURNS, **given(PREDICTIVE), **BOOK, **WALK)


def test_neither_the_scale_nor_the_smoothing_sees_the_future(walked):
    given, before = walked
    returns, forecasts = RETURNS.copy(), PREDICTIVE.copy()
    returns.iloc[54:] *= -2
    forecasts.iloc[55:] *= -3
    after = diffxi.backtest(returns, **given(forecasts), **BOOK, **WALK)
    for name in ("learned", "markowitz", "plain"):
        assert before.weights[name][:7].equals(after.weights[name][:7]), name
        assert not before.weights[name].equals(after.weights[name]), name
    assert before.risk_scale[:7].equals(after.risk_scale[:7])


def test_allocate_repeats_the_backtest_between_refits(walked, tmp_path):
    given, walk = walked
    diffxi.fit(RETURNS[:48], **given(PREDICTIVE), history=48, **BOOK).save(tmp_path / "xi.json")
    data = {k: v for k, v in given(PREDICTIVE).items() if k in ("estimates", "signals")}
    held = walk.holdings.iloc[9]
    result = diffxi.allocate(
        tmp_path / "xi.json", RETURNS, holdings=held, as_of=RETURNS.index[57], **data
    )
    assert result.risk_scale == pytest.approx(walk.risk_scale.iloc[9], rel=1e-9)
    assert result.risk_scale != diffxi.load(tmp_path / "xi.json").risk_scale
    np.testing.assert_allclose(result.weights, walk.weights["learned"].iloc[9], atol=1e-8)
    stored = diffxi.allocate(tmp_path / "xi.json", holdings={})
    np.testing.assert_allclose(stored.weights, walk.weights["learned"].iloc[0], atol=1e-8)


def test_forecasts_are_shrunk_by_their_standard_error_and_not_by_noise():
    market = feature_market(synthetic_market(30).cov(), 181)
    given = {"features": market["features"], "refine_estimates": True, "steps": 3}
    learned = diffxi.fit(market["returns"][:-1], market["forecasts"], **given, cross_check="never")
    lessons = " ".join(learned.origin.lessons)
    assert "'standard_error' doubling, an asset's estimate counts 0." in lessons
    assert "hardly smoothed" in lessons
    truth, raw = (market[name].iloc[-1] for name in ("means", "forecasts"))
    assert (learned.next_estimate - truth).std() < 0.7 * (raw - truth).std()


def test_signals_in_any_scale_are_blended_and_a_noisy_one_is_smoothed():
    random, dates = np.random.default_rng(0), monthly(periods=200).index
    slow, fast, blur, idle, noise = (
        pd.DataFrame(x, dates) for x in random.normal(size=(5, 200, 40))
    )
    slow = slow.ewm(alpha=0.03).mean() / 0.15
    returns = 0.008 * slow - 0.008 * fast + 0.04 * noise
    signals = long(slow=1e4 * (slow + 1.5 * blur), fast=50 + fast, idle=idle)
    learned = diffxi.fit(returns, signals=signals, cost_bps=0, **BOOK)
    slopes, half_lives = learned.model.refiner.slopes, learned.model.refiner.half_lives
    assert slopes[1] == pytest.approx(-0.008, rel=0.3)
    assert slopes[0] > 4 * abs(slopes[2])
    assert half_lives[0] > 1 > 0.5 > half_lives[1]
    with pytest.raises(DiffxiError, match="blends the signals 'idle'"):
        diffxi.allocate(learned, signals=signals.drop(columns="idle"), confirm="stale")
    assert "reads earlier dates" in " ".join(
        diffxi.allocate(learned, signals=signals, confirm="stale").warnings
    )
