"""What default settings do about costs, the restraint and the cap."""

import numpy as np
import pandas as pd
import pytest
import torch

import diffxi
from diffxi.data.market import forecast_market, synthetic_market
from diffxi.training.descent import Descent
from tests.support import monthly

SIGMA = synthetic_market(8).cov()
NEUTRAL = {"budget": 0, "max_volatility": 0.04, "periods_per_year": 12, "cross_check": "never"}
WALK = {"refit_every": 1000, "leave_out": "rules,tuned_identity"}


def test_every_optimiser_weighs_the_costs_that_are_charged():
    returns, forecasts, _ = forecast_market(SIGMA, np.full(8, 0.004), 140, signal=0.004)
    default, blind = (
        diffxi.backtest(returns, forecasts, cost_bps=50, history=80, **given, **NEUTRAL, **WALK)
        for given in ({}, {"cost_aversion": 0})
    )
    for name in ("learned", "markowitz"):
        assert default.turnover[name].sum() < blind.turnover[name].sum() / 2
        assert default.returns[name].mean() > blind.returns[name].mean()


def test_a_day_s_spread_does_not_stop_a_daily_book_from_trading():
    returns = pd.DataFrame(0.01 * np.random.default_rng(0).normal(size=(460, 5)))
    book = NEUTRAL | {"periods_per_year": 252, "window": 250, "history": 400, "steps": 0}
    result = diffxi.backtest(returns, **book, **WALK)
    assert result.cost_aversion.max() < 0.3
    assert result.summary.loc["learned", "volatility_to_cap"] > 0.7


@pytest.mark.parametrize(
    "book",
    [NEUTRAL, pytest.param({"periods_per_year": 12}, marks=pytest.mark.slow)],
    ids=["neutral", "long-only"],
)
def test_exact_forecasts_give_markowitz_and_the_run_says_so(book, tmp_path):
    returns, forecasts, _ = forecast_market(SIGMA, np.zeros(8), 200, signal=0.03)
    diffxi.fit(returns, forecasts, out=tmp_path, **book)
    learned = diffxi.load(tmp_path)
    assert not learned.xi.any()
    assert not diffxi.allocate(learned, returns[:-1], forecasts, confirm="stale").xi.any()
    assert "no gain from Ξ" in learned.origin.restraint


@pytest.mark.slow
def test_a_small_change_in_sigma_leaves_what_is_learned():
    noise = np.where(np.arange(8) % 2, 0.06, 0.004)
    given = forecast_market(SIGMA, noise, 400, seed=4)[:2]
    slopes = [
        diffxi.fit(*given, covariance=method, cross_check="never").model.named_slopes
        for method in ("shrunk", "sample")
    ]
    ours, theirs = (each["forecast variance"] for each in slopes)
    assert ours == pytest.approx(theirs, rel=0.5)
    assert ours > 1


def test_descent_ends_at_its_start_sooner_than_anywhere_worse():
    def misleading(parameters, step):
        return parameters.sum()

    start = torch.zeros(2)
    assert Descent(start, misleading, 5, 0.3).finish().max() < 0
    assert Descent(start, misleading, 5, 0.3, judge=torch.norm).finish().equal(start)


def test_early_trials_on_a_short_past_do_not_raise_the_risk_scale():
    """Σ of the first dates is far too low, and that of the later ones is right."""
    returns = monthly(list("ABCDEFGH"), 132)
    returns.iloc[:14] /= 30
    assert diffxi.fit(returns, window=12, steps=0, **NEUTRAL).risk_scale < 2.5


def test_a_book_with_cash_takes_about_the_risk_that_was_asked_for():
    returns = monthly(list("ABCDEFGH"), 300).assign(Bill=0.002)
    book = {"risk_free": "Bill", "max_volatility": 0.08, "cross_check": "never"}
    result = diffxi.backtest(returns, **book, **WALK)
    assert 0.85 < result.summary.loc["learned", "volatility_to_cap"] < 1.1


def test_a_default_run_is_compared_with_theorem_3_and_goes_to_other_tools(cli, returns_file):
    out = cli("train", returns_file, "--steps", 4, "--out", "run").out
    assert "honest training need not approach it" in " ".join(out.split())
    scores = pd.read_csv("run/checkpoints.csv")
    assert scores[["gap_closed", "theorem3_loss", "theorem3_distance"]].notna().all(axis=None)
    learned = diffxi.load("run")
    assert learned.mandate.cost_aversion > 0
    assert diffxi.hand_over(learned, list("DCBA")).xi.equals(learned.xi[::-1])
    with pytest.raises(diffxi.DiffxiError, match="costs in the optimiser"):
        diffxi.hand_over(learned, list("ABCD"), holdings={"A": 1})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper-sectors", "panels/factors153.csv.gz"])
def test_an_export_of_real_returns_is_tested_on_later_dates(name, cli, real_data):
    source, span = real_data / name if "/" in name else name, ("--start", 1996)
    assert cli("train", source, *span, "--end", 2008, "--out", "run").code == 0
    later = ("--end", 2012, "--refit-every", 120, "--leave-out", "rules", "--out", "walk")
    assert cli("backtest", source, "--xi", "run", *span, *later).code == 0
    assert str(diffxi.load("walk").returns["fixed"].index[0].date()) == "2009-01-31"
