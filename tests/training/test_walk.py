"""Carrying holdings from date to date, and the check of a run's own problem."""

import logging
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import diffxi
from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.errors import InfeasibleError, SolverError
from diffxi.evaluation import walk
from diffxi.policy import ledger, risks
from diffxi.solvers.compiled import KernelSolver
from diffxi.solvers.compiler import builds
from diffxi.training import crosscheck
from diffxi.training.crosscheck import cross_check_date
from diffxi.training.trials import Trials
from tests.support import monthly

COSTS = {"cost_bps": 20, "cost_aversion": 1.0}
MANDATES = {
    "turnover": {"benchmark": "equal", "max_turnover": 0.1},
    "from cash": COSTS | {"max_turnover": 0.2, "covariance": "factor"},
    "neutral": COSTS | {"budget": 0, "min_weight": -0.5, "max_volatility": 0.05},
    "limits that give way": COSTS | {"max_turnover": 0.01, "max_volatility": 0.125},
}


def trials_of(mandate):
    job = prepare(Settings.of({"returns": monthly("ABCDEF", 60), "device": "cpu"} | mandate))
    trials = Trials.of(job.policy, job.panel, [])[0]
    shares = torch.tensor([0, 0.02, 0.2]).double()[:, None, None]
    return trials, shares * trials.problems.cancelling_size().expand_as(trials.outcomes)


@pytest.mark.parametrize("shares_estimates", [False, True])
@pytest.mark.parametrize("name", MANDATES)
def test_the_kernels_walk_as_the_ledger_does(name, shares_estimates, monkeypatch):
    monkeypatch.setattr(risks, "_MOST_DATES", 0 if shares_estimates else 1000)
    trials, xi = trials_of(MANDATES[name])
    holdings, expected, relaxed = trials.start.expand_as(xi[:, :1]), [], False
    for row in range(len(trials)):
        one, opening = slice(row, row + 1), trials.opening and row == 0
        decision = trials.problems[one].solve(xi[:, one], holdings, opening=opening)
        holdings = ledger.drift(decision.weights, trials.outcomes[row])
        expected.append(decision.weights)
        relaxed |= bool(decision.relaxed.any())
    assert relaxed or name != "limits that give way"
    monkeypatch.setattr(type(trials.problems), "solve", lambda *_, **__: pytest.fail("by date"))
    torch.testing.assert_close(trials.walk(xi), torch.cat(expected, 1), atol=1e-9, rtol=0)


def test_a_date_with_no_portfolio_is_named():
    trials, xi = trials_of(MANDATES["turnover"])
    trials.problems.region.upper[7] = 0.01
    with pytest.raises(InfeasibleError, match=f"On {trials.problems.dates[7]}"):
        trials.walk(xi)


@pytest.mark.parametrize("term", ["cost", "max_turnover"])
def test_the_cross_check_sees_a_solver_that_ignores_trading(term, monkeypatch):
    mandate = {"benchmark": "equal"} | (COSTS if term == "cost" else {"max_turnover": 0.05})
    problems = trials_of(mandate)[0].problems[-1:]
    assert "weights differ by" in cross_check_date("auto", problems)
    solve = KernelSolver.solve
    monkeypatch.setattr(
        KernelSolver, "solve", lambda own, p, s=None: solve(own, p.without(term), s)
    )
    with pytest.raises(SolverError, match="the run was stopped"):
        cross_check_date("auto", replace(problems))


def test_a_backtest_is_checked_against_cvxpylayers_once_and_then_against_torch(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "diffxi")
    store, settings = {}, {"history": 110, "steps": 0, "max_turnover": 0.3}
    monkeypatch.setattr(crosscheck, "builds", SimpleNamespace(**vars(builds)))
    vars(crosscheck.builds).update(recalled=store.get, keep=store.__setitem__)
    changes = {}, {}, {"cross_check": "always"}, {"benchmark": "equal"}
    notes = {diffxi.backtest(monthly(), **settings, **each).notes[-1] for each in changes}
    references = re.findall(r"numba against (\w+)", caplog.text)
    assert references == ["cvxpylayers", "torch", "cvxpylayers", "cvxpylayers"]
    assert len(notes) == 1


def test_legs_of_any_length_give_the_same_walk(monkeypatch):
    returns = monthly()
    returns.iloc[:85, 0] = np.nan  # which lists during the walk
    settings = {"history": 90, "window": 12, "steps": 2, "cross_check": "never", "cost_bps": 20}
    settings |= {"budget": 0, "min_weight": -1, "max_volatility": 0.05, "max_turnover": 0.4}
    whole = diffxi.backtest(returns, rebalance_every=2, **settings)
    monkeypatch.setattr(walk, "dates_at_once", lambda *_: 1)
    by_date = diffxi.backtest(returns, rebalance_every=2, **settings)
    assert whole.risk_scale.nunique() > 5
    np.testing.assert_allclose(by_date.risk_scale, whole.risk_scale, rtol=1e-9)
    np.testing.assert_allclose(by_date.returns, whole.returns, atol=1e-10)
