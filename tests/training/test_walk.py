"""Carrying holdings from date to date, and the check of a run's own problem."""

from dataclasses import replace

import pytest
import torch

from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.errors import InfeasibleError, SolverError
from diffxi.policy import ledger, risks
from diffxi.solvers.compiled import KernelSolver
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
