import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import StationaryBootstrap

from diffxi.evaluation.intervals import RESAMPLES, Bootstrap, Difference, tail_share
from diffxi.evaluation.verdict import Outcome, outcome
from diffxi.training.objectives import Objective


def test_the_interval_is_arch_s_own_and_is_paired():
    rng = np.random.default_rng(0)
    second = rng.normal(0, 1, 216)
    first = second + rng.normal(0.01, 0.02, 216)
    lead = Bootstrap(Objective().score, pd.DataFrame({"a": first, "b": second}), 5).lead("a", "b")
    bootstrap = StationaryBootstrap(6, first - second, seed=5)
    expected = bootstrap.conf_int(
        np.mean, RESAMPLES, method="percentile", size=1 - 2 * tail_share(216)
    )[:, 0]
    assert (lead.low, lead.high) == pytest.approx(expected)
    assert lead.error == pytest.approx(0.02 / 216**0.5, rel=0.25)


def test_an_interval_on_four_years_covers_about_as_often_as_it_says():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(48, 1000))).assign(zero=0.0)
    bootstrap = Bootstrap(Objective().score, noise, 0)
    leads = [bootstrap.lead(column, "zero") for column in range(1000)]
    assert 0.93 <= np.mean([lead.low < 0 < lead.high for lead in leads]) <= 0.97


@pytest.mark.parametrize(
    ("low", "high", "dates", "expected"),
    [
        (0.001, 0.003, 60, Outcome.WON),
        (-0.00003, 0.003, 60, Outcome.UNCLEAR),
        (-0.003, -0.001, 60, Outcome.LOST),
        (0.001, 0.003, 10, Outcome.UNCLEAR),
    ],
)
def test_an_outcome_is_only_what_the_interval_supports(low, high, dates, expected):
    assert outcome(Difference((low + high) / 2, low, high, 1.0), dates) is expected
