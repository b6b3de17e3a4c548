"""Learning ξ from one table of views."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import diffxi
from diffxi.data import read_views
from diffxi.errors import DataError, InputError
from diffxi.training.views import Prior
from tests.view_markets import gap_closed, market

RETURNS, _, VIEWS, _ = market(0)
QUICK = {"steps": 10, "held_out_trials": 50, "cross_check": "never"}


def fitted(views=VIEWS, returns=RETURNS, **settings):
    return diffxi.fit(returns, views=views, **QUICK | settings)


def test_the_prior_is_the_posterior_mean_by_quadrature():
    views, errors = np.array([1.0, 3.0, 2.5, -1.0, 0.5, 2.0]), np.array([0.5, 2, 1, 1.5, 0.0, 1])
    spreads, centres = np.meshgrid(
        np.linspace(5e-3, 3 * views.std() + 1, 301), np.arange(-12, 12, 5e-3)
    )
    density = stats.norm.pdf(views, centres[..., None], np.hypot(spreads[..., None], errors)).prod(
        -1
    )
    spread, centre = (
        integrate.trapezoid(integrate.trapezoid(density * x)) for x in (spreads, centres)
    )
    prior, total = Prior.fitted(views, errors), integrate.trapezoid(integrate.trapezoid(density))
    assert (prior.spread, prior.centre) == pytest.approx((spread / total, centre / total), rel=0.01)
    assert prior.beliefs[4] == pytest.approx(0.5)


@pytest.mark.slow
def test_views_close_most_of_what_bayes_could():
    closed = gap_closed([market(seed).outcomes(held_out_trials=10) for seed in range(300, 360)])
    assert closed["learned"] > max(
        0.75 * closed["Bayes under the true prior"], closed["squared errors"]
    )


def test_doubtful_views_are_trusted_less_and_the_verdict_claims_no_record():
    learned = fitted()
    assert stats.spearmanr(learned.xi, VIEWS["standard_error"]).statistic > 0.7
    assert "not on a track record" in learned.verdict
    assert not learned.caveats
    np.testing.assert_allclose(learned.next_estimate, VIEWS["expected_return"])
    terms = learned.next_estimate, learned.xi, learned.sigma, learned.max_variance
    expected = diffxi.robust_weights(
        **dict(zip(("mu_hat", "xi", "sigma", "max_variance"), terms, strict=True))
    )
    for given in ({}, {"returns": RETURNS}, {"returns": RETURNS, "views": VIEWS}):
        np.testing.assert_allclose(diffxi.allocate(learned, **given).weights, expected, atol=1e-9)


def test_yearly_views_and_yearly_forecasts_are_divided_by_the_periods(forecasts, returns):
    np.testing.assert_allclose(fitted(12 * VIEWS, estimates_per="year").xi, fitted().xi, rtol=1e-6)
    settings = {"candidate": "identity", "cross_check": "never", "cost_bps": 10, "cost_aversion": 1}
    monthly = diffxi.fit(returns, forecasts[:121], **settings)
    yearly = diffxi.fit(returns, 12 * forecasts[:121], estimates_per="year", **settings)
    pd.testing.assert_series_equal(yearly.next_estimate, monthly.next_estimate)
    held = dict.fromkeys("ABCD", 0.25)
    pairs = (monthly, 1), (yearly, 12)
    weights = [
        diffxi.allocate(x, returns, k * forecasts[:121], holdings=held).weights for x, k in pairs
    ]
    np.testing.assert_allclose(*weights, atol=1e-9)


def test_yearly_views_that_are_not_said_to_be_are_refused():
    with pytest.raises(DataError, match="--estimates-per year"):
        fitted(12 * VIEWS)


def test_a_view_without_error_is_trusted_in_full():
    views = VIEWS.copy()
    views.loc["A3", "standard_error"] = 0
    assert list(fitted(views).xi.index[fitted(views).xi == 0]) == ["A3"]
    assert not fitted(views.assign(standard_error=0.0)).xi.any()


@pytest.mark.parametrize("change", [lambda x: x.drop("A3"), lambda x: x.mask(x == x.iloc[3, 1])])
def test_a_missing_view_is_refused_with_a_remedy_that_works(change):
    with pytest.raises(DataError, match=r"'A3'.*--assets"):
        fitted(change(VIEWS))
    others = list(VIEWS.index.drop("A3"))
    assert fitted(change(VIEWS), assets=others).assets == others


@pytest.mark.parametrize(
    "book",
    [
        {"benchmark": "equal", "max_tracking_error": 0.02, "cost_bps": 1},
        {"budget": 0, "max_gross": 2, "max_volatility": 0.05, "borrow_bps": 20},
        {"risk_free": "Bill", "max_volatility": 0.06, "max_names": 4},
        {"risk_aversion": 5, "groups": {"g": {"assets": ["A0", "A1"], "min": 0.3}}},
    ],
    ids=lambda book: next(iter(book)),
)
def test_any_mandate_trains_and_gains_on_its_own_prior(book, tmp_path):
    returns = RETURNS.assign(Bill=0.001) if "risk_free" in book else RETURNS
    learned = fitted(returns=returns, out=tmp_path, steps=30, **book)
    scores = pd.read_csv(tmp_path / "checkpoints.csv")
    assert (scores["trials"] + scores["your_views"]).diff(len(scores) - 1).iloc[-1] > 0
    result = diffxi.allocate(tmp_path)
    assert result.volatility > 1e-4
    np.testing.assert_allclose(result.weights, learned.weights(learned.next_estimate), atol=1e-9)


def test_from_a_file_to_a_page_and_changed_views_need_training(cli, tmp_path):
    RETURNS.to_csv("returns.csv")
    (1200 * VIEWS).add_suffix(" (%)").rename_axis("asset").to_csv("views.csv")
    flags = "--views", "views.csv", "--estimates-per", "year", "--steps", 5, "--out", "run"
    assert "track record" in cli("train", "returns.csv", *flags).out
    for more in ((), ("--config", "run/config.toml")):
        assert cli("allocate", "run", *more, "--report", "page.html", "--overwrite").code == 0
    assert "track record" in (tmp_path / "page.html").read_text("utf-8")
    (1100 * VIEWS).add_suffix(" (%)").rename_axis("asset").to_csv("views.csv")
    assert "have changed" in cli("allocate", "run").err
    assert "Train on them" in cli("allocate", "run", "--config", "run/config.toml").err


def test_views_go_with_no_history_of_forecasts():
    with pytest.raises(InputError, match="needs no --views"):
        fitted(estimates=RETURNS)
    with pytest.raises(InputError, match="cannot be backtested"):
        diffxi.backtest(RETURNS, views=VIEWS)


@pytest.mark.parametrize(
    "text",
    [
        "asset,expected_return,standard_error\nA,0.05,0.02\nB,0.07,0\n",
        "Std. error,Ticker,View\n0.02,A,0.05\n0,B,0.07\n",
        "Asset;Expected return;Standard error\nA;5,0%;2,0%\nB;7,0%;0\n",
        "Asset,Expected return (%),Volatility (%),SE (%)\nA,5,15,2\nB,7,18,0\n",
        "date,asset,expected_return,standard_error\n2024-12-31,A,0.05,0.02\n2024-12-31,B,0.07,0\n",
    ],
)
def test_files_as_people_save_them(text, tmp_path):
    (tmp_path / "views.csv").write_text(text)
    table = read_views(tmp_path / "views.csv", known=["A", "B"])
    np.testing.assert_allclose(table.loc[["A", "B"]], [[0.05, 0.02], [0.07, 0]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("asset,expected_return,standard_error\nA,5,2\nB,7,1\n", "views.kind=percent"),
        ("asset,expected_return,standard_error\nA,5%,2\nB,7%,1\n", "only one of its two"),
        ("asset,expected_return,standard_error\nA,0.05,-0.02\nB,0.07,0.1\n", "cannot be negative"),
        ("asset,expected_return,volatility\nA,0.05,0.2\nB,0.07,0.1\n", "standard_error"),
        ("asset,expected_return,standard_error\nA,0.05,2\nB,0.07,1\n", "both in one unit"),
        ("asset,expected_return\nA,0.05\nB,0.07\n", "two columns of values.*Add the one"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause, tmp_path):
    (tmp_path / "views.csv").write_text(text)
    with pytest.raises(DataError, match=cause):
        read_views(tmp_path / "views.csv", known=["A", "B"])
