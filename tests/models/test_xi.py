import numpy as np
import pytest
import torch

from diffxi import robust_weights
from diffxi.models.encoding import Encoding, Observations
from diffxi.models.features import Feature
from diffxi.models.xi import XiModel
from tests.solvers import cases

MU, SIGMA = cases.market(6)
QUALITY = np.array([[1.0, 2, 4, 8, np.nan, 16]])


def xi_of(level, mu=MU, quality=QUALITY, **options):
    everyone, features = np.ones((1, 6), bool), (Feature("error"),)
    known = mu[None], np.ones((1, 6)), everyone, everyone, 0 * quality, None, {"error": quality}, {}
    inputs = Encoding(features).inputs(Observations(list("ABCDEF"), *known), torch.tensor)
    return (
        XiModel(features, **options)
        .with_parameters(level=level, slopes=[2.0])(inputs)
        .xi.detach()[0]
    )


def test_xi_is_a_power_of_a_positive_feature_and_a_gap_is_typical():
    xi = xi_of(0.0, scale=0.1)
    assert xi.tolist() == pytest.approx(0.01 * (np.array([1, 2, 4, 8, 4, 16]) / 4) ** 2)


@pytest.mark.parametrize(("restraint", "bets"), [(0.99, True), (1.01, False)])
def test_a_restraint_of_one_is_where_a_neutral_book_stops_betting(restraint, bets):
    xi = xi_of(np.log(restraint))
    weights = robust_weights(MU, xi, SIGMA, 1e-4, budget=0, min_weight=-np.inf)
    assert bool(weights.abs().sum() > 1e-6) == bets


def test_the_units_of_estimates_and_of_a_positive_feature_change_no_portfolio():
    xi, other = xi_of(-1.0), xi_of(-1.0, 100 * MU + 3, 1e4 * QUALITY)
    torch.testing.assert_close(other, 1e4 * xi)


def test_outliers_and_stray_codes_do_not_set_a_feature_s_scale():
    values = np.exp(np.random.default_rng(0).normal(0, 0.5, (50, 40)))
    spoilt = values.copy()
    spoilt[::10, 0], spoilt[::10, 1], spoilt[::10, 2] = 1e300, -999, np.inf
    clean, fitted = Feature.fitted("x", values), Feature.fitted("x", spoilt)
    assert fitted.logged
    assert fitted.spread == pytest.approx(clean.spread, rel=0.03)
    assert np.abs(fitted.standardised(spoilt)).max() == 4


def test_a_feature_that_is_the_same_for_every_asset_is_no_feature():
    assert Feature.fitted("x", np.arange(5.0)[:, None] * np.ones(3)) is None


@pytest.mark.parametrize("stray", [0, -1])
def test_a_standard_error_that_is_not_positive_is_a_gap_and_earns_no_trust(stray):
    spoilt = np.nan_to_num(QUALITY, nan=stray)
    assert torch.equal(xi_of(0.0, quality=spoilt), xi_of(0.0))
