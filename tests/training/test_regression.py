import numpy as np
import pytest

from diffxi.training.regression import reliability_slopes

RNG = np.random.default_rng(0)
ESTIMATES, NOISE, DESIGN = (
    RNG.normal(size=50_000),
    RNG.normal(size=50_000),
    RNG.normal(size=(50_000, 2)),
)


def test_the_slopes_that_made_the_data_are_found():
    outcomes = 0.5 * ESTIMATES / (1 + np.exp(1.5 * DESIGN[:, 0])) + NOISE
    assert reliability_slopes(ESTIMATES, outcomes, DESIGN, 2) == pytest.approx([1.5, 0], abs=0.25)


@pytest.mark.parametrize("estimates", [ESTIMATES, -NOISE, 0 * ESTIMATES])
def test_estimates_that_predict_nothing_give_no_slope(estimates):
    assert not reliability_slopes(estimates, NOISE, DESIGN, 2).any()
