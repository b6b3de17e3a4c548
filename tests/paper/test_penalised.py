import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from diffxi import penalised_weights
from diffxi.errors import InputError
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases
from tests.solvers.differences import assert_gradients_match

MU, SIGMA = cases.market(6)
MU_HAT = cases.estimates(MU, SIGMA, 4)
XI = 4e-4 * np.random.default_rng(1).lognormal(0, 0.7, 6)


def reference(mu_hat, xi, gamma, constraints=lambda w: []):
    x = cp.Variable(6)
    goal = mu_hat @ x - gamma * cp.quad_form(x, SIGMA) - cp.norm(cp.multiply(np.sqrt(xi), x))
    basics = [cp.sum(x) == 1, x >= 0]
    cp.Problem(cp.Maximize(50 * goal), basics + constraints(x)).solve(cp.SCS, eps=1e-11)
    return x.value


@pytest.mark.parametrize("gamma", [0, 5, 1e3])
@pytest.mark.parametrize("constraints", [None, lambda w: [w[0] + w[1] >= 0.6]])
def test_weights_match_cvxpy(gamma, constraints):
    x = penalised_weights(MU_HAT, XI, SIGMA, gamma, constraints=constraints).numpy()
    expected = [reference(row, XI, gamma, constraints or (lambda w: [])) for row in MU_HAT]
    assert np.abs(x - expected).max() < 1e-6


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_every_backend_takes_it(backend):
    x = penalised_weights(MU_HAT[0], XI, SIGMA, 5, backend=backend).numpy()
    assert np.abs(x - reference(MU_HAT[0], XI, 5)).max() < 1e-6


@pytest.mark.parametrize("gamma", [5.0, np.array([1.0, 3, 9, 27])])
@pytest.mark.parametrize("xi", [XI, 0.3 * cases.market(6, seed=5)[1]], ids=["diagonal", "full"])
def test_gradients_match_finite_differences(gamma, xi):
    def solve(*inputs):
        return penalised_weights(*inputs, full_xi=xi.ndim == 2)

    assert_gradients_match(solve, MU_HAT, xi, SIGMA, gamma)


def test_kappa_runs_from_markowitz_to_minimum_variance():
    at_zero, at_infinity = (
        penalised_weights(MU_HAT, kappa**2 * SIGMA, SIGMA, 5, full_xi=True).numpy()
        for kappa in (0, 1e7)
    )
    assert np.abs(at_zero - [reference(row, 0 * XI, 5) for row in MU_HAT]).max() < 1e-6
    assert np.abs(at_infinity - cases.reference_min_variance(SIGMA)).max() < 1e-6


def test_the_caps_multiplier_as_a_price_gives_the_capped_portfolio():
    capped = PreparedLayer(SIGMA).solution(MU_HAT, XI, 0.9 * SIGMA.mean())
    assert capped.multipliers.risk.max() > 0
    x = penalised_weights(MU_HAT, XI, SIGMA, capped.multipliers.risk)
    assert (x - capped.weights).abs().max() < 1e-7


def test_assets_are_matched_by_label():
    names = list("abcdef")
    sigma = pd.DataFrame(SIGMA, names, names).iloc[::-1, ::-1]
    x = penalised_weights(pd.Series(MU, names), XI, sigma, 5).numpy()
    assert np.abs(x - reference(MU, XI, 5)).max() < 1e-6


def test_an_empty_batch():
    assert penalised_weights(np.empty((0, 6)), XI, SIGMA, 5).shape == (0, 6)


@pytest.mark.parametrize("gamma", [-1, np.nan, np.ones(3)])
def test_a_bad_risk_aversion_is_named(gamma):
    with pytest.raises(InputError, match="risk_aversion"):
        penalised_weights(MU_HAT, XI, SIGMA, gamma)
