import re

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.data.market import forecast_market, synthetic_market
from tests.solvers import cases
from tests.support import QUICK, monthly

SIGMA = synthetic_market().cov()
UNEVEN = np.where(np.arange(11) % 2, 0.06, 0.004)


def run(returns, estimates=None, **settings):
    given = {"returns": returns, "estimates": estimates, "cross_check": "never"}
    return train(Settings.of(given | settings))


def gap_closed(learned, sigma, noise):
    _, forecasts, means = forecast_market(sigma, noise, 5000, seed=999)

    def earned(estimates, xi):
        weights = diffxi.robust_weights(estimates, xi, learned.sigma, learned.max_variance)
        return (weights.numpy() * means.to_numpy()).sum()

    markowitz = earned(forecasts, 0)
    return (earned(forecasts, learned.xi) - markowitz) / (earned(means, 0) - markowitz)


@pytest.mark.slow
def test_uneven_forecasts_are_learned_with_no_feature_given():
    closed = []
    for seed in range(3):
        noise = np.random.default_rng(seed).permutation(UNEVEN)
        result = run(*forecast_market(SIGMA, noise, 720, seed=seed)[:2])
        closed.append(gap_closed(result.learned, SIGMA, noise))
        supported = result.held_out.walk.summary.loc["learned", "utility_vs_tuned_identity_low"] > 0
        assert bool(re.search(r"It beat [^.]*the tuned κI", result.learned.verdict)) == supported
        assert result.learned.origin.beat_tuned_identity == supported
        assert result.learned.effects.loc["forecast variance", "low"] > 1
    assert np.mean(closed) > 0.4


@pytest.mark.slow
def test_pure_noise_is_rarely_called_a_win():
    seeds = 60
    markets = (forecast_market(SIGMA, UNEVEN, 720, signal=0, seed=seed) for seed in range(seeds))
    wins = [run(*market[:2]).learned.origin.beat_tuned_identity for market in markets]
    assert sum(wins) <= seeds // 20


@pytest.mark.parametrize("objective", ["utility", "mean", "tail", "sharpe", "net"])
def test_each_objective_learns_to_distrust_the_noisy_forecasts(objective):
    returns, forecasts, _ = forecast_market(SIGMA, UNEVEN, 600, signal=0.03)
    result = run(returns, forecasts, candidate="free", objective=objective, batch_size=256)
    logs = np.log(result.learned.xi)
    assert logs[UNEVEN > 0.01].mean() > logs[UNEVEN < 0.01].mean() + 0.5


def test_held_out_dates_never_reach_the_fit_that_they_test():
    returns, forecasts, _ = forecast_market(SIGMA, UNEVEN, 200)
    first = run(returns, forecasts, **QUICK).held_out
    returns[160:], forecasts[160:] = -2 * returns[160:], 3 * forecasts[160:]
    second = run(returns, forecasts, **QUICK).held_out
    pd.testing.assert_frame_equal(first.walk.refits, second.walk.refits, check_exact=True)
    assert first.span == "40 held-out dates, row 161 to row 200"
    assert not first.walk.returns.equals(second.walk.returns)


def test_held_out_figures_match_a_plain_calculation(returns):
    result = run(returns, window=20, cost_bps=0, covariance="auto", **QUICK)
    pasts = [(returns[row - 20 : row].mean(), returns[:row].cov()) for row in range(100, 120)]
    weights = [
        cases.reference(mu.to_numpy(), 0, s.to_numpy(), cases.usual_cap(s.to_numpy()))
        for mu, s in pasts
    ]
    expected = (np.array(weights) * returns[100:]).sum(axis=1).mean()
    assert result.held_out.walk.returns["markowitz"].mean() == pytest.approx(expected, abs=1e-8)
    learned = result.learned
    assert learned.origin.last_date == "2009-12-31"
    np.testing.assert_allclose(learned.sigma, returns.cov())
    np.testing.assert_allclose(learned.next_estimate, returns[-20:].mean())
    assert set(result.checkpoints["basis"]) == {"in-sample plug-in"}
    assert result.checkpoints["theorem3_loss"].notna().all()
    assert result.checkpoints.index[-1] == learned.origin.step == 10


def test_forecasts_are_matched_by_name_and_the_last_is_kept(returns):
    forecasts = monthly(periods=121, seed=1) / 5
    learned = diffxi.fit(returns, forecasts, candidate="free", **QUICK)
    percent = 100 * forecasts[list("DCBA")]
    again = diffxi.fit(returns, percent, estimates_kind="percent", candidate="free", **QUICK)
    np.testing.assert_allclose(again.xi, learned.xi, rtol=1e-6)
    np.testing.assert_allclose(again.next_estimate, forecasts.iloc[-1])


def test_a_leak_that_the_user_denies_is_flagged_on_the_page_too(returns, tmp_path):
    leaky = returns.rolling(6, min_periods=1).mean()
    diffxi.fit(returns, leaky, read="estimates.dated=before", out=tmp_path, **QUICK)
    assert "know the future" in diffxi.load(tmp_path).caveats[0]
    assert "inputs look wrong" in diffxi.load(tmp_path).verdict
    assert "know the future" in (tmp_path / "report.html").read_text()


def test_your_own_sigma_is_matched_by_name(returns, caplog):
    sigma = 1.5 * returns.cov()
    learned = diffxi.fit(returns, sigma=sigma.iloc[::-1, ::-1], **QUICK)
    np.testing.assert_allclose(learned.sigma, sigma)
    assert "other units" not in caplog.text
    with pytest.raises(diffxi.DiffxiError, match="other units"):
        diffxi.fit(returns, sigma=12 * sigma.to_numpy(), **QUICK)


def test_nothing_is_left_out_unless_asked(returns, caplog):
    returns.iloc[:70, 1] = returns.iloc[110:, 2] = np.nan
    result = run(returns, **QUICK)
    assert (result.learned.assets, result.learned.left_out) == (list("ABD"), ["C"])
    assert result.held_out.walk.weights["equal_weight"]["C"].iloc[0] == 0.25
    assert "Left out" not in caplog.text
    assert diffxi.fit(returns, missing="drop-assets", **QUICK).assets == list("AD")
    assert "--missing drop-dates" in caplog.text


def test_theorem_3_is_said_not_to_apply_to_another_problem(returns):
    result = run(returns, benchmark="equal", **QUICK)
    assert result.checkpoints["theorem3_loss"].isna().all()
    assert "Theorem 3 does not apply: it is for the paper's problem" in " ".join(result.notes)


def test_too_few_dates_are_refused(returns):
    with pytest.raises(DiffxiError, match="28 dates with a window of 24 give 4 trials"):
        diffxi.fit(returns[:28])


def test_group_limits_hold_in_training_and_in_the_export(returns, tmp_path):
    groups = {"first": {"assets": ["A", "B"], "min": 0.6, "max": 0.62}}
    result = run(
        returns[:45], groups=groups, candidate="free", steps=2, out=tmp_path, max_variance=1
    )
    trained = result.standings.mean_weights.loc[["A", "B"], "learned"].sum()
    exported = diffxi.load(tmp_path).weights(returns[:10])[["A", "B"]].sum(axis=1)
    assert np.abs(np.r_[trained, exported] - 0.61).max() < 0.01 + 1e-7


def test_cash_cannot_win_a_sharpe_ratio(returns):
    with pytest.raises(DiffxiError, match="'Cash' is almost riskless"):
        diffxi.fit(returns.assign(Cash=0.002), objective="sharpe")


def test_limits_that_need_an_absent_asset_name_it(returns, caplog):
    returns.iloc[100:, 1] = np.nan
    with pytest.raises(DiffxiError, match=r"sum to 0\.9.*keep out 'B'"):
        diffxi.fit(returns, max_weight=0.3, trials="simulated", missing="drop-assets")
    diffxi.fit(returns, min_weight={"B": 0.1}, **QUICK)
    assert "minimum weight of 'B' is not held" in caplog.text


@pytest.mark.parametrize("mandate", [{}, {"benchmark": "equal", "max_tracking_error": 0.03}])
def test_dates_with_nothing_to_choose_between_are_trained_through(returns, mandate):
    forecasts = monthly(periods=121, seed=1) / 5
    forecasts.iloc[[30, -1]] = 0.01
    tied = diffxi.fit(returns, forecasts, max_weight=0.9, **mandate, **QUICK)
    assert diffxi.allocate(tied).weights.min() > 0.05
    returns.iloc[:40, 1:] = np.nan
    assert (diffxi.fit(returns, window=12, **mandate, **QUICK).xi > 0).all()
    alone = diffxi.fit(returns[["A"]], **mandate, **QUICK)
    assert diffxi.allocate(alone).weights.to_dict() == pytest.approx({"A": 1})
