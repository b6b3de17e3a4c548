"""What a verdict says first, and what it never claims."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.data.market import forecast_market, synthetic_market
from diffxi.evaluation.verdict import Outcome
from tests.support import monthly

WALK = {"history": 60, "refit_every": 100, "steps": 1, "leave_out": "rules", "cross_check": "never"}
BOOKS = {
    "cash": {"budget": 0, "max_volatility": 0.04},
    "benchmark": {"benchmark": "equal"},
    "equal_weight": {},
}
NAMES = {"cash": "cash", "benchmark": "the benchmark", "equal_weight": "equal weight"}


@pytest.fixture(scope="module", params=BOOKS)
def earning(request):
    """The reference, and the verdict's sentences if strategies earn so much a month beside it."""
    walk = diffxi.backtest(monthly(), window=12, **BOOKS[request.param], **WALK)
    weights = {name: x + place for place, (name, x) in enumerate(walk.weights.items())}
    noise = 1e-3 * np.random.default_rng(0).normal(size=walk.returns.shape)
    noise = pd.DataFrame(noise - noise.mean(0), walk.returns.index, walk.returns.columns)

    def verdict(restraint=0.5, **means):
        returns = noise + pd.Series(means).reindex(noise.columns, fill_value=0.0)
        refits = walk.refits.assign(restraint=restraint)
        result = replace(walk, returns=returns, weights=weights, refits=refits)
        sentences = re.split(r"(?<=\.) ", result.verdict)
        assert len(sentences) <= 3
        assert max(map(len, sentences)) < 130
        assert sentences[0] == result.headline
        return sentences, result.judgement.outcomes

    return request.param, verdict


def test_a_loss_comes_first_and_losing_less_than_others_is_no_win(earning):
    reference, verdict = earning
    sentences, outcomes = verdict(learned=-0.01, markowitz=-0.02, plain=-0.02)
    assert (
        f"lost to {NAMES[reference].replace('equal weight', 'cash')} by 12.0 points" in sentences[0]
    )
    assert outcomes["markowitz"] is Outcome.UNEARNED
    assert "beat" not in " ".join(sentences)


def test_a_clear_loss_to_a_rival_comes_before_a_win(earning):
    reference, verdict = earning
    sentences, _ = verdict(learned=0.01, plain=0.02)
    assert sentences[0].startswith("The learned Ξ lost to the plain optimiser")
    assert sentences[1].startswith(f"It beat {NAMES[reference]}: +1")


def test_wins_are_claimed_once_the_reference_is_beaten(earning):
    reference, verdict = earning
    sentences, _ = verdict(learned=0.01, plain=0.01)
    assert sentences[0].startswith(f"The learned Ξ beat {NAMES[reference]}")
    assert sentences[1] == "It beat Markowitz and the tuned κI."
    assert "times the cap" in sentences[2]


def test_a_win_does_not_hide_an_unproven_lead_over_markowitz(earning):
    sentences, _ = earning[1](learned=0.01, markowitz=0.01, plain=0.01)
    assert sentences[1] == "It beat the tuned κI, and is not clearly better than Markowitz."


def test_it_says_when_training_found_no_gain(earning):
    sentences, _ = earning[1](restraint=0.0, learned=0.01, markowitz=0.01)
    assert sentences[1].startswith("It is Markowitz’s portfolio, since training found no gain")


def test_a_rival_that_hugs_the_benchmark_has_no_ratio():
    hugger = pd.Series([0.2501, 0.2499, 0.25, 0.25], list("ABCD"))
    result = diffxi.backtest(monthly(), benchmark="equal", rival={"hugger": hugger}, **WALK)
    table = result.summary
    assert np.isnan(table.loc["hugger", "information_ratio"])
    assert table["information_ratio_vs_hugger"].isna().all()
    assert table.loc["benchmark", "information_ratio"] == 0
    assert table["return_vs_hugger"].notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("book", BOOKS)
def test_pure_noise_claims_a_win_of_any_kind_in_at_most_one_seed_in_twenty(book):
    sigma, given = synthetic_market(10).cov(), BOOKS[book] | {"periods_per_year": 12}
    markets = (forecast_market(sigma, np.full(10, 0.01), 240, signal=0, seed=k) for k in range(40))
    verdicts = [diffxi.fit(*each[:2], cross_check="never", **given).verdict for each in markets]
    assert sum("beat" in each for each in verdicts) <= 2
