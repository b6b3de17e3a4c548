"""What looks wrong is said in true words, and stays with the result."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.report.walk_tables import backtest_tables
from diffxi.storage.files import write_table
from tests import desk
from tests.support import BRIEF, monthly, remedies

WALK = BRIEF | {"history": 110, "window": 12}


def test_a_warning_about_the_data_is_in_the_result_and_the_report(returns, tmp_path, caplog):
    caplog.set_level(logging.ERROR, "diffxi")
    prices = 100 * (1 + returns).cumprod()
    prices.iloc[50:80, 0] = prices.iloc[50, 0]
    prices.to_csv(path := tmp_path / "prices.csv")
    learned = diffxi.fit(path, out=tmp_path / "run", window=12, **BRIEF)
    walk = diffxi.backtest(path, out=tmp_path / "walk", **WALK)
    for result in (diffxi.load(tmp_path / "run"), walk, diffxi.allocate(learned, path)):
        assert any("prices.csv" in each and "filled forward" in each for each in result.warnings)
    for folder in ("run", "walk"):
        page = (tmp_path / folder / "report.html").read_text()
        assert "filled forward" in page
        assert str(tmp_path) not in page


def test_a_cost_given_as_a_fraction_is_refused(returns, learned):
    cause = "For a cost of 0.10%, give 10"
    remedies(diffxi.allocate, cause, learned, cost_bps=0.001)
    confirmed = remedies(diffxi.fit, cause, returns, cost_bps=0.001, **BRIEF)["units"]
    assert cause in " ".join(diffxi.allocate(confirmed, cost_bps=0.001).warnings)
    assert not diffxi.allocate(learned, cost_bps=0).warnings


@pytest.mark.parametrize("scale", [1, 100, 1e9], ids=["negative", "mixed", "positive"])
def test_a_positive_feature_given_as_logarithms_is_refused(scale):
    forecasts = desk.table("forecasts").loc["2022":]
    errors, means = scale * forecasts[["standard_error"]], forecasts["forecast"].unstack()
    learned = diffxi.fit(
        desk.table("returns"), means, features=errors, steps=0, cross_check="never"
    )
    assert not diffxi.allocate(learned, features=3 * errors).warnings
    remedies(diffxi.allocate, "logarithm", learned, features=np.log(errors))


def test_an_infeasible_cap_offers_cash_which_works(returns):
    def infeasible(returns, **settings):
        walk = diffxi.backtest(returns, max_volatility=0.01, **WALK, **settings)
        return [each for each in walk.warnings if "infeasible" in each]

    assert "hold cash" in infeasible(returns)[0]
    assert not infeasible(returns.assign(Bill=0.002), risk_free="Bill")


def test_the_table_of_leads_names_a_published_rule_that_did_best():
    walk = desk.walked()
    for name, named in (("chi_square", True), ("markowitz", False)):
        lucky = replace(walk, returns=walk.returns.assign(**{name: walk.returns["learned"] + 0.01}))
        note = backtest_tables(lucky)[1].note
        assert ("best score of all: the χ² ellipsoid" in note) == named
        assert ("published rule" in note) == named


@pytest.mark.parametrize("argument", ["returns", "estimates", "benchmark", "features"])
def test_a_table_in_memory_is_called_by_its_argument(returns, argument):
    blank = {argument: pd.DataFrame(np.nan, returns.index, returns.columns)}
    with pytest.raises(DiffxiError, match=f"^{argument}"):
        diffxi.fit(**{"returns": returns} | blank)


def test_a_backtest_says_what_its_xi_may_be(returns):
    with pytest.raises(DiffxiError, match=r"the result of fit.*tuned_identity"):
        diffxi.backtest(returns, xi=1e-4)


def test_your_own_sigma_needs_no_row_for_cash(returns):
    given = {"risk_free": "TB", "max_volatility": 0.05} | BRIEF
    with_cash = returns.assign(TB=0.002)
    own, whole = (diffxi.fit(with_cash, sigma=x.cov(), **given) for x in (returns, with_cash))
    assert diffxi.allocate(own).weights["TB"] > 0.3
    np.testing.assert_allclose(diffxi.allocate(own).weights, diffxi.allocate(whole).weights)


def test_weights_from_no_holdings_are_a_first_purchase(returns):
    learned = diffxi.fit(returns, max_turnover=0.1, **BRIEF)
    expected = diffxi.allocate(learned, holdings={}).weights
    for holdings in ({}, np.zeros(4), 0 * expected):
        found = learned.weights(learned.next_estimate, holdings=holdings)
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_weights_that_diffxi_wrote_serve_as_a_rival_whatever_the_names(tmp_path):
    returns = monthly(["@ES", "=B", "C", "-D"])
    written = diffxi.backtest(returns, **WALK).weights["markowitz"]
    write_table(tmp_path / "own.csv", written)
    walk = diffxi.backtest(returns, rival={"own": tmp_path / "own.csv"}, **WALK)
    np.testing.assert_allclose(walk.weights["own"], written, atol=1e-15)


def test_a_benchmark_of_one_late_date_is_refused_until_it_is_called_fixed(returns):
    today = pd.DataFrame(
        {"date": "2010-01-15", "asset": list("ABCD"), "weight": [0.4, 0.3, 0.2, 0.1]}
    )
    (learned,) = remedies(
        diffxi.fit, "2010-01-15 alone", returns, benchmark=today, **BRIEF
    ).values()
    assert learned.benchmark.tolist() == pytest.approx([0.4, 0.3, 0.2, 0.1])


def test_a_rival_buys_nothing_before_it_is_listed(returns):
    returns.iloc[:114, 3] = np.nan
    walk = diffxi.backtest(returns, rival={"own": {"A": 0.5, "D": 0.5}}, **WALK)
    assert walk.weights["own"]["D"].tolist() == [0] * 4 + [0.5] * 6
    assert "not yet listed" in " ".join(walk.warnings)


def test_a_neutral_book_without_short_positions_is_refused(returns):
    with pytest.raises(DiffxiError, match="--min-weight below 0"):
        diffxi.fit(returns, budget=0, min_weight=0)
