"""The code blocks of docs/libraries.md, run against the real libraries."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffxi

ROOT = Path(__file__).parents[2]
BLOCKS = {
    section.partition("\n")[0]: blocks
    for section in (ROOT / "docs/libraries.md").read_text("utf-8").split("\n## ")
    if (blocks := re.findall(r"```python\n(.*?)```", section, re.DOTALL))
}
START = "What every recipe starts from"
MODULES = {
    "cvxpy": "cvxpy",
    "skfolio": "skfolio",
    "PyPortfolioOpt": "pypfopt",
    "Riskfolio-Lib": "riskfolio",
    "cvxportfolio": "cvxportfolio",
}
PLAIN = ["binding cap", "slack cap", "zero xi", "zero xi, slack cap", "simulated"]
LIMITED = ["bounds", "short", "groups", "constraints", "sectors and gross"]
GENERAL = ["benchmark", "neutral", "costs", "impact and fees", "turnover"]
REFUSED = {"Riskfolio-Lib": LIMITED + GENERAL, "skfolio": GENERAL}
ORDERS = {"same order": [0, 1, 2, 3, 4, 5], "another order": [2, 5, 0, 4, 1, 3]}

# The libraries' own solvers remark on a zero Ξ and on tight tolerances. The weights are the test.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Matrix is singular", "ignore:Solution may be inaccurate"
)


@pytest.fixture
def start(tmp_path, monkeypatch, returns):
    """The names that the page's first block leaves, given an export and an order of assets."""

    def run(learned, order):
        monkeypatch.chdir(tmp_path)
        returns.iloc[:, ORDERS[order]].to_csv("returns.csv")
        learned.save("xi.json", overwrite=True)
        names = {}
        exec(BLOCKS[START][0], names)
        if learned.mandate.custom:
            names["learned"] = diffxi.load("xi.json", constraints=learned.mandate.custom)
        assert list(names["returns"]) == list(returns.columns[ORDERS[order]])
        return names

    return run


def test_every_block_is_run_here():
    counts = dict.fromkeys([START, "scikit-learn", "bt", "A whole backtest", *MODULES], 1) | {
        "skfolio": 2
    }
    assert {title: len(blocks) for title, blocks in BLOCKS.items()} == counts


def test_the_cases_are_what_they_are_called(exports, returns):
    mu = returns.tail(24).mean()
    for case in PLAIN:
        learned = exports[case]
        weights = learned.weights(mu)
        assert (weights @ learned.sigma @ weights > 0.999 * learned.max_variance) == (
            "slack" not in case
        )
    for case in LIMITED + GENERAL:
        learned, cap = exports[case], exports["bounds"].max_variance
        unlimited = diffxi.robust_weights(mu, learned.xi, learned.sigma, cap)
        assert np.abs(learned.weights(mu, holdings=0 * mu + 1 / 6) - unlimited.numpy()).max() > 0.01


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("case", PLAIN + LIMITED + GENERAL)
@pytest.mark.parametrize("library", MODULES)
def test_each_library_gives_diffxis_weights(library, case, order, exports, start):
    pytest.importorskip(MODULES[library])
    names = start(exports[case], order)
    if case in REFUSED.get(library, ()):
        with pytest.raises(diffxi.DiffxiError, match=r"This Ξ was trained (with|under)"):
            exec(BLOCKS[library][0], names)
        return
    exec(BLOCKS[library][0], names)
    weights = pd.Series(names["weights"], names["returns"].columns)
    expected = exports[case].weights(names["mu"], holdings=names["holdings"])
    np.testing.assert_allclose(weights, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("library", ["PyPortfolioOpt", "Riskfolio-Lib", "cvxportfolio"])
def test_forecasts_may_be_in_another_order_than_the_returns(library, exports, start):
    pytest.importorskip(MODULES[library])
    names = start(exports["binding cap"], "same order")
    mu = names["mu"] = names["mu"].iloc[ORDERS["another order"]]
    exec(BLOCKS[library][0], names)
    weights = pd.Series(names["weights"])[mu.index]
    np.testing.assert_allclose(weights, exports["binding cap"].weights(mu), rtol=0, atol=1e-4)


@pytest.mark.parametrize("order", ORDERS)
def test_skfolio_learns_each_fold_from_its_own_past(order, exports, start):
    pytest.importorskip("skfolio")
    names = start(exports["bounds"], order)
    exec("\n".join(BLOCKS["skfolio"]), names)
    assert len(names["walked"]) == 2
    for fold, portfolio in enumerate(names["walked"]):
        past = names["returns"].iloc[24 * fold : 24 * fold + 72]
        own = diffxi.fit(past, **names["settings"])
        expected = own.weights(past.tail(24).mean())
        np.testing.assert_allclose(portfolio.weights, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("order", ORDERS)
def test_bt_earns_the_backtests_returns(order, exports, start):
    pytest.importorskip("bt")
    names = start(exports["zero xi"], order)
    exec(BLOCKS["bt"][0], names)
    assert len(names["earned"]) == 48
    np.testing.assert_allclose(names["earned"], names["result"].returns["learned"], atol=1e-9)


@pytest.mark.filterwarnings("ignore:'d' is deprecated")
@pytest.mark.parametrize("case", ["dense", pytest.param("120 names", marks=pytest.mark.slow)])
def test_cvxportfolio_holds_a_backtest_s_portfolios_from_its_export(case, cli, returns):
    pytest.importorskip("cvxportfolio")
    if case == "dense":
        volumes = dict.fromkeys(returns, 5e8)
        given = {"budget": 0, "max_volatility": 0.05, "fund_size": 1e8, "volumes": volumes}
        given |= {"borrow_bps": 50, "rebalance_every": 2, "history": 96, "window": 6, "steps": 2}
        result = diffxi.backtest(returns, **given, out="walk")
    else:
        cli("example", "desk")
        result = diffxi.backtest(config="desk/config.toml", leave_out="rules", out="walk")
    assert cli("export", "walk", "--out", "terms").code == 0
    names = {}
    exec(BLOCKS["A whole backtest"][0], names)
    expected = result.weights["learned"][result.rebalanced]
    assert expected.diff().abs().sum(axis=1).mean() > 0.01
    np.testing.assert_allclose(names["weights"], expected, rtol=0, atol=1e-4)


def test_a_grid_search_ends_with_the_best_windows_weights(exports, start):
    names = start(exports["zero xi"], "another order")
    exec(BLOCKS["scikit-learn"][0], names)
    search, returns = names["search"], names["returns"]
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    window = search.best_params_["window"]
    own = diffxi.fit(returns, window=window, max_weight=0.5, candidate="identity")
    np.testing.assert_allclose(
        names["weights"], own.weights(returns.tail(window).mean()), atol=1e-9
    )


@pytest.mark.slow
def test_the_network_finds_what_a_regression_cannot(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [sys.executable, "-X", "utf8", ROOT / "train/network.py"]
    printed = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
    assert re.search(r"It beat [^.]*the plain optimiser", printed)
