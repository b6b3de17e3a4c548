import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import StationaryBootstrap

from diffxi.evaluation import verdict
from diffxi.evaluation.intervals import RESAMPLES, Bootstrap, Difference, tail_share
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
    ("low", "high", "dates", "words"),
    [
        (0.001, 0.003, 60, "differs by +2.4 points a year (95% interval +1.2 to +3.6)"),
        (-0.001, 0.005, 60, "not clearly better"),
        (-0.00003, 0.003, 60, "interval -0.04 to +3.60"),
        (-0.003, -0.001, 60, "lost to"),
        (0.001, 0.003, 10, "too few"),
    ],
)
def test_the_verdict_claims_only_what_the_interval_supports(low, high, dates, words):
    lead = Difference((low + high) / 2, low, high, 1.0)
    sentence = verdict.comparison(lead, dates, Objective(), 12)
    assert words in sentence
    assert (
        verdict.is_win(lead, dates)
        == ("Ξ beat the tuned κI" in sentence)
        == (low > 0 and dates > 10)
    )
