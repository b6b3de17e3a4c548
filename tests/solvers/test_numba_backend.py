import numpy as np
import pytest
import torch

from diffxi import DiffxiError, robust_weights, solve
from diffxi.constants import Route, Status
from diffxi.solvers import routes
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases
from tests.support import run_python


def sweep(seeds):
    for seed in seeds:
        cases.assert_batch_is_optimal(
            "numba", *cases.random_batch(np.random.default_rng(seed), 200)
        )


def test_random_trials_in_every_regime():
    sweep(range(150))


@pytest.mark.slow
def test_a_million_random_trials():
    sweep(range(1000, 6000))


@pytest.mark.parametrize("name", ["hangseng31", "sp98", "nikkei225"])
def test_markowitz_matches_the_published_frontiers(real_data, name):
    mu, sigma = cases.or_library(real_data, name)
    means, variances = np.loadtxt(real_data / "orlib" / name / "frontier.csv", delimiter=",")[
        :1900
    ].T
    weights = robust_weights(mu, 0.0, sigma, variances).numpy()
    assert np.abs(weights @ mu - means).max() < 1e-7


@pytest.mark.parametrize("singular", [False, True])
def test_wide_and_narrow_supports_in_one_batch(singular):
    """The wide ones take conjugate gradients. The torch backend factors them all."""
    rng, (mu, sigma) = np.random.default_rng(0), cases.market(400)
    if singular:
        sigma = np.cov(cases.estimates(mu, sigma, 300, window=1).T)
    mu_hat, cap = cases.estimates(mu, sigma, 12), np.full(12, sigma.mean() / 2)
    xi = np.geomspace(1e-3, 1e5, 12)[:, None] * rng.lognormal(0, 2, (12, 400))
    cases.assert_batch_is_optimal("numba", mu_hat, xi, sigma, cap, np.zeros(400), np.ones(400))
    upstream, results = torch.tensor(rng.normal(size=(12, 400))), []
    for backend in ("numba", "torch"):
        (log_xi,) = cases.tensors(np.log(xi), grad=True)
        weights = robust_weights(mu_hat, log_xi.exp(), sigma, cap, backend=backend)
        results.append((weights, *torch.autograd.grad(weights, log_xi, upstream)))
    torch.testing.assert_close(*results, atol=1e-9, rtol=0)
    alone = [robust_weights(mu_hat[k], log_xi.exp()[k], sigma, cap[k]) for k in range(12)]
    assert torch.equal(torch.stack(alone), results[0][0])


def test_a_vertex_of_the_bounds_is_exact_and_has_no_gradient():
    mu, sigma = cases.market(20)
    (mu_hat,) = cases.tensors(cases.estimates(mu, sigma, 200), grad=True)
    weights = robust_weights(mu_hat, 0.0, sigma, 1.0, max_weight=1 / 7)
    (weights @ torch.arange(20.0).double()).sum().backward()
    assert set(weights.flatten().tolist()) == {0, 1 / 7}
    assert not mu_hat.grad.any()


def test_the_cap_has_no_multiplier_when_every_portfolio_is_as_good():
    solution = PreparedLayer(np.diag([4.0, 1.0])).solution([0.01, 0.01], 0.0, 1.0)
    assert solution.multipliers.risk == 0
    assert cases.variance(solution.weights.numpy(), np.diag([4.0, 1.0])) <= 1 + 1e-10


def test_a_row_that_misses_is_reported_with_its_index(monkeypatch):
    solve = routes.solve

    def failing(*arguments):
        prepared, answer, _ = solve(*arguments)
        answer.status[2] = Status.FAILED
        return routes.Outcome.of(prepared, answer)

    monkeypatch.setattr(routes, "solve", failing)
    with pytest.raises(DiffxiError, match="Row 2 "):
        robust_weights(np.eye(4), 1.0, np.eye(4), 1.0)


THREADED = """
import os, numpy as np, torch, diffxi
mu = np.random.default_rng(0).normal(size=(5000, 6))
solve = lambda rows: diffxi.robust_weights(rows, 0.5, np.eye(6), 0.3)
whole = solve(mu)
assert torch.equal(whole, torch.cat([solve(part) for part in np.split(mu, 50)]))
if os.fork() == 0:
    os._exit(0 if torch.equal(solve(mu), whole) else 1)
print(os.wait()[1])
"""


def test_threads_change_no_bit_and_survive_a_fork():
    threads = {"OMP_NUM_THREADS": "3", "NUMBA_NUM_THREADS": "3"}
    assert run_python("-c", THREADED, env=threads)[0] == "0\n"


def test_rows_that_hold_hundreds_of_assets_stay_with_the_kernels():
    mu, sigma = cases.market(300)
    mu_hat, cap = cases.estimates(mu, sigma, 8), 0.6 * sigma.mean()
    found = solve(mu_hat, 0.02, sigma, cap)
    assert ((found.weights > 0).sum(-1) > 128).all()
    assert ((found.route == Route.SIMPLEX) & (found.status == Status.BINDING)).all()
    # A Σ for each row goes to the general method.
    expected = solve(mu_hat[:2], 0.02, np.stack([sigma, sigma]), cap).weights
    torch.testing.assert_close(found.weights[:2], expected, atol=1e-9, rtol=0)
