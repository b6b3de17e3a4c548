"""A strategy that loses everything stops, and is never reported as a success."""

import re

import numpy as np
import pandas as pd
import pytest

import diffxi
from tests.support import BRIEF, monthly

WALK = BRIEF | {"history": 40, "window": 12, "refit_every": 80, "max_volatility": 3}
CRASH = pd.Timestamp("2004-03-31")


def one_winner(loss):
    """A gains 8% a month more than the others, except in one month, when it takes this loss."""
    returns = monthly() / 2
    returns["A"] += 0.08
    returns.loc[CRASH, "A"] = loss
    return returns


@pytest.fixture(scope="module", params=["levered", "long-only"])
def ruined(request):
    if request.param == "levered":
        return diffxi.backtest(one_winner(-0.6), min_weight=-1, **WALK)
    return diffxi.backtest(one_winner(-1.0), min_weight={"A": 1.0}, **WALK)


def test_a_ruined_strategy_stops_trading(ruined):
    assert ruined.returns.loc[CRASH, "markowitz"] == -1
    later = ruined.returns.index > CRASH
    assert not ruined.returns.loc[later, "markowitz"].fillna(0).any()
    assert not ruined.weights["markowitz"][later].fillna(0).to_numpy().any()
    assert ruined.returns.loc[later, "equal_weight"].all()


def test_ruin_is_dated_and_is_no_gain(ruined):
    assert "2004-03-31" in " ".join([ruined.verdict, *ruined.warnings])
    assert not ruined.summary.loc["markowitz", "return"] > 0
    assert not ruined.summary.loc["markowitz", "sharpe"] > 0
    assert ruined.summary.loc["markowitz", "max_drawdown"] == 1


def test_a_ruined_strategy_claims_no_win():
    result = diffxi.backtest(one_winner(-0.9), min_weight={"A": 2.0, "*": -1}, **WALK)
    assert "Ξ beat" not in result.verdict
    assert "2004-03-31" in " ".join([result.verdict, *result.warnings])


def test_a_total_loss_net_of_costs_gives_numbers(cli):
    returns = monthly()
    returns.iloc[[50, 110], 0] = -1.0
    returns.to_csv("returns.csv")
    flags = "--objective net --min-weight A=1 --max-volatility 3 --steps 2 --candidate free"
    result = cli("train", "returns.csv", *flags.split(), "--cross-check", "never", "--out", "run")
    assert result.code == 0, result.err
    assert not re.search(r"\bnan\b", result.out)
    assert np.isfinite(diffxi.load("run").xi).all()
