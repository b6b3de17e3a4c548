import numpy as np
import pandas as pd
import pytest

from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.training.regression import Reliability, calibrated_estimates
from diffxi.training.trials import Trials

SHAPE = 1000, 50
RNG = np.random.default_rng(0)
ESTIMATES, NOISE, FEATURES = (RNG.normal(size=shape) for shape in (SHAPE, SHAPE, (*SHAPE, 2)))


def trials_of(estimates, outcomes):
    returns, forecasts = pd.DataFrame(0.05 * outcomes), pd.DataFrame(0.05 * estimates)
    sigma = pd.DataFrame(0.05**2 * np.eye(SHAPE[1]))
    job = prepare(Settings.of({"returns": returns, "estimates": forecasts, "sigma": sigma}))
    return Trials.of(job.policy, job.panel, [])[0]


def test_the_slopes_that_made_the_data_are_found():
    means = 0.5 * ESTIMATES / (1 + np.exp(1.5 * FEATURES[..., 0]))
    trials = trials_of(ESTIMATES, means + NOISE)
    regression = Reliability(trials, FEATURES[-len(trials) :])
    slopes = regression.slopes(2)
    assert slopes == pytest.approx([1.5, 0], abs=0.25)
    errors = regression.expected(slopes).numpy() - 0.05 * means[-len(trials) :]
    assert errors.std() < 0.2 * 0.05 * means.std()


@pytest.mark.parametrize("estimates", [ESTIMATES, -NOISE / 5 + ESTIMATES, 0 * ESTIMATES + 0.01])
def test_estimates_that_predict_nothing_give_no_slope_and_no_guide(estimates):
    trials = trials_of(estimates, NOISE)
    assert not Reliability(trials, FEATURES[-len(trials) :]).slopes(2).any()
    assert calibrated_estimates(trials) is None


def test_overstated_estimates_are_calibrated():
    trials = trials_of(ESTIMATES, 0.25 * ESTIMATES + NOISE)
    np.testing.assert_allclose(
        calibrated_estimates(trials), trials.problems.estimates / 4, rtol=0.05
    )
