"""Attributions sum to the ledger, and risk contributions to 1."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.errors import InputError
from diffxi.evaluation.attribution import variance_shares
from tests import desk
from tests.evaluation.test_ruin import WALK, one_winner
from tests.support import AWKWARD_NAMES, BRIEF, monthly

NAMES = list("ABCDEFGH")
BETAS = pd.DataFrame({"beta": np.linspace(0.5, 1.5, 8)}, NAMES)
SECTORS = dict(zip(NAMES, "xxxyyyzz", strict=True))


def long_short():
    """With cash, a delisting, drift between rebalances, and every cost."""
    returns = monthly(NAMES).assign(Bill=0.002)
    returns.loc["2008":, "C"] = np.nan
    costs = {"cost_bps": 10, "borrow_bps": 100, "fund_size": 1e8, "cost_aversion": 1}
    costs["volumes"] = dict.fromkeys(NAMES, 5e7)
    book = {"min_weight": -0.5, "risk_free": "Bill", "max_volatility": 0.1, "rebalance_every": 2}
    book |= {"sectors": SECTORS, "exposures": BETAS, "max_exposure": 2}
    return diffxi.backtest(returns, window=12, refit_every=60, **costs, **book, **BRIEF)


def ruined():
    sectors = dict(zip("ABCD", "xxyy", strict=True))
    settings = {"min_weight": -1, "cost_bps": 10, "sectors": sectors, "factors": 2}
    return diffxi.backtest(one_winner(-0.6), **settings, **WALK)


@pytest.mark.parametrize("walk", [desk.walked, long_short, ruined])
def test_each_row_sums_to_the_net_active_return(walk):
    result = walk()
    assert bool(result.ruined) == (walk is ruined)
    for strategy in result.weights:
        expected = result.returns[strategy] - result.returns.get("benchmark", 0)
        for by in ("asset", "sector", "factor"):
            parts = result.attribution(by, strategy)
            assert parts.index.equals(expected.index)
            np.testing.assert_allclose(parts.to_numpy().sum(1), expected, atol=1e-12, rtol=0)
    if not result.ruined:
        np.testing.assert_allclose(result.attribution("factor")["costs"], -result.costs["learned"])
    assert variance_shares(result.attribution("asset")).sum() == pytest.approx(1)


def test_each_part_is_its_closed_form():
    factor = monthly("F")["F"]
    noise = monthly(NAMES, seed=1) / 2
    noise -= np.outer(noise @ BETAS["beta"], BETAS["beta"]) / (BETAS["beta"] ** 2).sum()
    returns = noise + np.outer(factor, BETAS["beta"])
    book = {"sectors": SECTORS, "exposures": BETAS, "max_exposure": 5, "cost_bps": 20}
    result = diffxi.backtest(returns, window=12, refit_every=60, **book, **BRIEF)
    weights, dates = result.weights["learned"], result.returns.index
    by_asset = weights * returns.loc[dates] - 0.002 * result.trades().abs()
    np.testing.assert_allclose(result.attribution("asset"), by_asset, atol=1e-15)
    np.testing.assert_allclose(
        result.attribution("sector")["z"], by_asset["G"] + by_asset["H"], atol=1e-15
    )
    by_factor = result.attribution("factor")
    assert list(by_factor) == ["beta", "specific", "costs"]
    np.testing.assert_allclose(
        by_factor["beta"], weights @ BETAS["beta"] * factor[dates], atol=1e-14
    )


def test_a_grouping_that_the_run_lacks_is_refused_with_its_flag(returns):
    result = diffxi.backtest(returns.set_axis(range(4), axis=1), window=12, refit_every=60, **BRIEF)
    assert list(result.attribution()) == [0, 1, 2, 3]
    for by, remedy in {
        "sector": "--sectors",
        "factor": "--risk-model",
        "country": "'asset'",
    }.items():
        with pytest.raises(InputError, match=remedy):
            result.attribution(by)


@pytest.mark.parametrize("trained", [desk.trained, desk.neutral])
def test_risk_contributions_are_each_assets_share_of_the_capped_variance(trained):
    learned = trained()
    result = diffxi.allocate(learned)
    active = (result.weights - (0 if result.benchmark is None else result.benchmark))[
        learned.assets
    ]
    shares = active * (learned.sigma @ active) / result.volatility**2
    np.testing.assert_allclose(result.risk_contributions[learned.assets], shares, atol=1e-12)
    assert result.risk_contributions.sum() == pytest.approx(1, abs=1e-12)


def test_the_committees_page_has_its_parts_and_replaces_no_other_file(cli, tmp_path):
    desk.trained().save("xi.json")
    command = "allocate", "xi.json", "--holdings", desk.folder() / "holdings.csv"
    assert cli(*command, "--report", "page.html", "--out", "trades.csv").code == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    for part in (
        "risk by sector",
        "risk by asset",
        "Trades in",
        "The limits that bind",
        "Ξ held back",
    ):
        assert part in page
    (tmp_path / "mine.html").write_text("mine")
    assert cli(*command, "--report", "mine.html", "--overwrite").code == 2
    assert (tmp_path / "mine.html").read_text() == "mine"


def test_names_stay_text_on_the_committees_page(tmp_path):
    returns = monthly(AWKWARD_NAMES)
    sectors = dict.fromkeys(AWKWARD_NAMES, "<b>$x$")
    result = diffxi.allocate(diffxi.fit(returns, window=12, sectors=sectors, **BRIEF), holdings={})
    result.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert ("<script>" in page, "<b>" in page, "&lt;script&gt;" in page) == (False, False, True)
