"""One set of tests for all three backends."""

import numpy as np
import pytest
import torch

from diffxi import robust_weights
from diffxi.errors import GradientError, InfeasibleError
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases

pytestmark = pytest.mark.parametrize("backend", cases.BACKENDS)

MU, SIGMA = cases.market(7)
CAP = cases.usual_cap(SIGMA)
MU_HAT = cases.estimates(MU, SIGMA, 6)
XI = 4e-4 * np.random.default_rng(1).lognormal(0, 0.7, 7)
BOUNDS = {
    "none": (0.0, np.inf),
    "even": (0.02, 0.25),
    "uneven": (np.array([0, 0.1, 0, 0, 0.05, 0, 0]), np.array([0.2, 0.1, 1, 0.3, 0.4, 0, 1])),
    "short": (-0.1, 0.6),
}


def solve(backend, mu_hat=MU_HAT, xi=XI, sigma=SIGMA, cap=CAP, bounds="none"):
    lower, upper = BOUNDS[bounds]
    return robust_weights(
        mu_hat, xi, sigma, cap, backend=backend, min_weight=lower, max_weight=upper
    )


@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("level", [0, 1e-8, 0.02, 1, 100])
@pytest.mark.parametrize("cap", [CAP, 1.0], ids=["tight", "slack"])
def test_weights_match_cvxpy(backend, bounds, level, cap):
    lower, upper = BOUNDS[bounds]
    x = solve(backend, xi=level * XI, cap=cap, bounds=bounds).numpy()
    expected = [cases.reference(row, level * XI, SIGMA, cap, lower, upper) for row in MU_HAT]
    assert np.abs(x - expected).max() < 1e-6
    assert np.abs(x.sum(-1) - 1).max() < 1e-8
    assert (x >= lower - 1e-8).all()
    assert (x <= upper + 1e-8).all()
    assert (cases.variance(x, SIGMA) <= cap * (1 + 1e-8)).all()


@pytest.mark.parametrize("bounds", ["none", "even"])
@pytest.mark.parametrize("shared_xi", [True, False])
def test_gradients_match_finite_differences(backend, bounds, shared_xi):
    rng = np.random.default_rng(2)
    xi = XI if shared_xi else XI * rng.lognormal(0, 0.3, MU_HAT.shape)
    values = [MU_HAT, xi, SIGMA, np.array(0.85 * CAP)]
    upstream = torch.tensor(rng.normal(size=MU_HAT.shape))
    inputs = cases.tensors(*values, grad=True)
    (solve(backend, *inputs, bounds=bounds) * upstream).sum().backward()
    for position, tensor in enumerate(inputs):
        direction = values[position] * rng.normal(size=tensor.shape)
        if position == 2:
            direction = (direction + direction.T) / 2

        def moved(step, position=position, direction=direction):
            shifted = [*values]
            shifted[position] = values[position] + step * direction
            return float((solve("numba", *shifted, bounds=bounds) * upstream).sum())

        expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
        assert abs(expected) > 1e-4
        assert (tensor.grad.numpy() * direction).sum() == pytest.approx(expected, rel=1e-5)


def test_each_row_may_have_its_own_covariance_and_cap(backend):
    sigmas = np.stack([cases.market(7, seed)[1] for seed in range(3)])
    caps = sigmas.mean((1, 2))
    mu_hat, sigma = cases.tensors(MU_HAT[:2, None], sigmas, grad=True)
    x = solve(backend, mu_hat, XI, sigma, caps)
    assert x.shape == (2, 3, 7)
    x[..., 0].sum().backward()
    for k in range(3):
        (own,) = cases.tensors(sigmas[k], grad=True)
        alone = solve(backend, MU_HAT[:2], XI, own, caps[k])
        alone[:, 0].sum().backward()
        torch.testing.assert_close(x[:, k], alone, atol=1e-8, rtol=0)
        torch.testing.assert_close(sigma.grad[k], own.grad, atol=1e-4, rtol=1e-5)


def test_a_row_does_not_depend_on_its_batch(backend):
    xi = XI * np.array([[0], [1e-9], [1], [1], [1e6], [1e20]])
    together = solve(backend, xi=xi)
    alone = torch.stack([solve(backend, MU_HAT[k], xi[k]) for k in range(6)])
    torch.testing.assert_close(together, alone, atol=0 if backend == "numba" else 1e-9, rtol=0)


@pytest.mark.parametrize("level", [1e12, 1e18])
@pytest.mark.parametrize("spread", [1, 1e12])
def test_a_huge_xi_gives_weights_inverse_to_it(backend, level, spread):
    xi = level * np.geomspace(1, spread, 7)
    x = solve(backend, xi=xi, cap=1.0).numpy()
    assert np.abs(x - (1 / xi) / (1 / xi).sum()).max() < 1e-6


def test_a_tiny_xi_is_markowitz(backend):
    torch.testing.assert_close(solve(backend, xi=1e-12), solve(backend, xi=0), atol=1e-3, rtol=0)


def test_a_cap_at_the_minimum_variance_gives_that_portfolio(backend):
    expected = cases.reference_min_variance(SIGMA)
    least = float(PreparedLayer(SIGMA).risk.least_variance)
    assert least == pytest.approx(cases.variance(expected, SIGMA), rel=1e-9)
    mu_hat, cap = cases.tensors(MU_HAT, least, grad=True)
    x = solve(backend, mu_hat, cap=least)
    assert np.abs(x.detach().numpy() - expected).max() < 1e-6
    x[:, 0].sum().backward()
    assert mu_hat.grad.abs().max() < 1e-8
    with pytest.raises(GradientError, match="minimum variance"):
        solve(backend, cap=cap).sum().backward()


def test_a_cap_below_the_minimum_variance_names_it(backend):
    least = cases.variance(cases.reference_min_variance(SIGMA), SIGMA)
    with pytest.raises(InfeasibleError, match=f"{least:.10g}"[:8]):
        solve(backend, cap=0.999 * least)


def test_a_singular_covariance(backend):
    sigma = np.cov(cases.estimates(MU, SIGMA, 4, window=1).T)
    x = solve(backend, sigma=sigma, cap=sigma.mean()).numpy()
    expected = [cases.reference(row, XI, sigma, sigma.mean()) for row in MU_HAT]
    assert np.abs(x - expected).max() < 1e-6


@pytest.mark.parametrize("xi", [0.0, 1e-4])
@pytest.mark.parametrize("mu_hat", [np.full(7, 0.01), np.array([2, 2, 2, 1, 1, 0, 0]) / 100])
def test_tied_estimates_reach_the_best_objective(backend, xi, mu_hat):
    x = solve(backend, mu_hat, xi).numpy()
    best = cases.objective(cases.reference(mu_hat, xi, SIGMA, CAP), mu_hat, xi)
    assert cases.objective(x, mu_hat, xi) == pytest.approx(best, abs=1e-9)
    assert cases.variance(x, SIGMA) <= CAP * (1 + 1e-8)


def test_one_asset(backend):
    assert solve(backend, [[0.01], [-0.2]], 1e-4, [[0.01]], 0.02).tolist() == [[1.0], [1.0]]


def test_two_assets_in_closed_form(backend):
    # The cap 4x² + (1 − x)² ≤ 2 is met at x = (1 + √6)/5.
    x = solve(backend, [0.2, 0.1], 0, np.diag([4.0, 1.0]), 2.0)
    assert float(x[0]) == pytest.approx((1 + 6**0.5) / 5, abs=1e-8)
    # With ξ = 1 and a slack cap, the difference d of the weights solves d = Δμ·√((1 + d²)/2).
    x = solve(backend, [1.0, 0.5], 1.0, np.eye(2), 9.0)
    assert float(x[0] - x[1]) == pytest.approx(7**-0.5, abs=1e-8)


def test_an_empty_batch(backend):
    (xi,) = cases.tensors(XI, grad=True)
    x = solve(backend, np.empty((0, 7)), xi)
    x.sum().backward()
    assert x.shape == (0, 7)
    assert xi.grad.tolist() == [0] * 7


def test_float32_in_gives_float32_out(backend):
    mu_hat = torch.tensor(MU_HAT, dtype=torch.float32, requires_grad=True)
    x = solve(backend, mu_hat, XI.astype(np.float32), SIGMA.astype(np.float32))
    x[:, 0].sum().backward()
    assert x.dtype == mu_hat.grad.dtype == torch.float32
    assert (x - solve(backend)).abs().max() < 1e-4


def test_the_unbounded_derivative_at_zero_xi_is_refused(backend):
    (xi,) = cases.tensors(np.zeros(7), grad=True)
    with pytest.raises(GradientError, match="xi is zero"):
        solve(backend, xi=xi)[:, 0].sum().backward()


def test_a_second_derivative_is_refused(backend):
    (xi,) = cases.tensors(XI, grad=True)
    with pytest.raises(GradientError, match="second derivative"):
        torch.autograd.grad(solve(backend, xi=xi)[:, 0].sum(), xi, create_graph=True)


def test_a_tiny_upstream_gradient_is_not_lost(backend):
    (xi,) = cases.tensors(XI, grad=True)
    (whole,) = torch.autograd.grad(solve(backend, xi=xi)[:, 0].sum(), xi)
    (tiny,) = torch.autograd.grad(1e-14 * solve(backend, xi=xi)[:, 0].sum(), xi)
    torch.testing.assert_close(tiny * 1e14, whole, rtol=1e-6, atol=0)
