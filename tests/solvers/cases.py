"""Seeded problems, and a reference solver that shares nothing with diffxi's."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

from diffxi.solvers.prepared_layer import PreparedLayer

BACKENDS = ("numba", "torch", "cvxpylayers")


def seeds(quick, count):
    """Parameters of which all but the first few are left to the slow tests."""
    return [pytest.param(k, marks=() if k < quick else pytest.mark.slow) for k in range(count)]


def market(n, seed=0):
    """Means and a covariance with a market factor, in monthly fractions."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.015, (n, 3)) + np.array([0.035, 0, 0])
    sigma = loadings @ loadings.T + np.diag(rng.uniform(0.015, 0.05, n) ** 2)
    return rng.normal(0.01, 0.003, n), sigma


def estimates(mu, sigma, count, seed=0, window=24):
    return np.random.default_rng(seed).multivariate_normal(mu, sigma / window, count)


def usual_cap(sigma):
    return 1.15 * sigma.mean()


def objective(x, mu_hat, xi):
    return (mu_hat * x).sum(-1) - np.sqrt((xi * x * x).sum(-1))


def variance(x, sigma):
    return np.einsum("...i,...ij,...j->...", x, sigma, x)


def _root(sigma):
    values, vectors = np.linalg.eigh(sigma)
    return (vectors * np.sqrt(values.clip(0))).T


def _solved(x, goal, constraints, lower, upper):
    constraints = [*constraints, cp.sum(x) == 1, x >= lower, x <= np.minimum(upper, 100)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(goal, constraints).solve(cp.SCS, eps=1e-12, max_iters=100_000)
    return x.value


def reference(mu_hat, xi, sigma, cap, lower=0.0, upper=np.inf):
    """One problem, solved tightly by cvxpy."""
    x = cp.Variable(len(mu_hat))
    root = np.sqrt(np.broadcast_to(xi, mu_hat.shape))
    scale = max(np.ptp(mu_hat), root.min()) or 1.0
    goal = (mu_hat - mu_hat.mean()) / scale @ x - cp.norm(cp.multiply(root / scale, x))
    within_cap = cp.norm(_root(sigma / cap) @ x) <= 1
    return _solved(x, cp.Maximize(goal), [within_cap], lower, upper)


def reference_min_variance(sigma, lower=0.0, upper=np.inf):
    x = cp.Variable(len(sigma))
    return _solved(x, cp.Minimize(cp.sum_squares(_root(sigma / sigma.max()) @ x)), [], lower, upper)


def duality_gap(x, b, z, mu_hat, xi, sigma, cap, lower, upper):
    """A bound on how much any feasible portfolio beats x, given any b ≥ 0 and any z.

    With z scaled into Ξ's ellipsoid, √(yᵀΞy) ≥ zᵀy for every y. The variance is at least its
    tangent at x. What is left is linear, and is maximised by filling the best assets first.
    """
    z = np.where(xi > 0, z, 0)
    z /= np.sqrt((z * z / np.where(xi > 0, xi, 1)).sum(-1, keepdims=True)).clip(min=1)
    slope = mu_hat - z - b[:, None] * x @ sigma
    order = np.argsort(-slope, -1)
    room = (np.minimum(upper, 100) - lower)[order]
    filled = np.clip(1 - lower.sum() - (room.cumsum(-1) - room), 0, room)
    best = (np.take_along_axis(slope, order, -1) * (lower[order] + filled)).sum(-1)
    return best + b * (cap + variance(x, sigma)) / 2 - objective(x, mu_hat, xi)


def random_batch(rng, rows):
    """Problems that share a random Σ and bounds, with μ̂, ξ and v spread over every regime."""
    n = int(rng.choice([1, 2, 3, 5, 8, 11, 11, 20, 40]))
    mu, sigma = market(n, rng.integers(2**32))
    flaw = rng.choice(["none", "none", "few dates", "twin", "cash"])
    if flaw == "few dates":
        draws = rng.multivariate_normal(mu, sigma, max(n // 2, 2))
        sigma = np.atleast_2d(np.cov(draws.T))
    elif flaw == "twin":
        twins = np.r_[np.arange(n - 1), 0]
        sigma = sigma[np.ix_(twins, twins)]
    elif flaw == "cash":
        sigma[0], sigma[:, 0] = 0, 0
    lower, upper = np.zeros(n), np.full(n, np.inf)
    mandate = rng.choice(["none", "none", "even", "uneven", "short"])
    if mandate == "even":
        upper[:] = 1 / rng.integers(1, n + 1)
    elif mandate != "none":
        inside = rng.dirichlet(np.ones(n))
        lower = inside * rng.choice([0, 0, 0.5, 1], n) - (0.1 if mandate == "short" else 0)
        upper = inside + rng.choice([0, 0.05, 0.3, 1], n)

    def some(share):
        return rng.random((rows, 1)) < share

    mu_hat = mu + rng.normal(size=(rows, n)) * 10 ** rng.uniform(-3, -1, (rows, 1))
    mu_hat = np.where(some(0.1), mu_hat.round(2), mu_hat)
    level = np.where(some(0.6), rng.uniform(-7, -1, (rows, 1)), rng.uniform(-12, 18, (rows, 1)))
    spread = rng.choice([0, 1, 4, 12], (rows, 1))
    xi = 10 ** (level + spread * rng.uniform(-0.5, 0.5, (rows, n)))
    xi = np.where(some(0.15) | (some(0.1) & (rng.random((rows, n)) < 0.3)), 0, xi)
    least = float(PreparedLayer(sigma, min_weight=lower, max_weight=upper).risk.least_variance)
    slack = np.where(some(0.8), rng.uniform(-2, 0.3, (rows, 1)), rng.uniform(-13, 1, (rows, 1)))
    cap = least + np.where(some(0.02), 0, 10**slack)[:, 0] * sigma.diagonal().mean()
    return mu_hat, xi, sigma, cap, lower, upper


def assert_batch_is_optimal(backend, mu_hat, xi, sigma, cap, lower, upper):
    """Feasibility of every row, and a duality gap near rounding wherever the cap binds."""
    solver = PreparedLayer(sigma, backend=backend, min_weight=lower, max_weight=upper)
    solution = solver.solution(mu_hat, xi, cap)
    assert solution.solved.all(), solution.status.unique()
    x, b = solution.weights.numpy(), 2 * solution.multipliers.risk.numpy()
    assert np.abs(x.sum(-1) - 1).max() < 1e-10
    assert (x >= lower - 1e-12).all()
    assert (x <= upper + 1e-12).all()
    assert (variance(x, sigma) <= cap * (1 + 1e-10) + 1e-13 * sigma.max()).all()
    z = solution.charges.estimation.numpy()
    rows = cap > float(solver.risk.least_variance) + 1e-7 * sigma.max()
    x, b, z, mu_hat, xi, cap = (each[rows] for each in (x, b, z, mu_hat, xi, cap))
    gap = duality_gap(x, b, z, mu_hat, xi, sigma, cap, lower, upper)
    size = np.abs(mu_hat).max(-1) + np.sqrt((xi * x * x).sum(-1)) + b * sigma.max()
    assert (gap <= 1e-8 * size + 1e-20).all()


def tensors(*arrays, grad=False):
    return [torch.tensor(each, dtype=torch.float64, requires_grad=grad) for each in arrays]


def or_library(folder, name):
    """The means and the covariance of one of the OR-Library's portfolio sets."""
    mu, volatility = np.loadtxt(folder / "orlib" / name / "return.csv", delimiter=",").T
    i, j, value = np.loadtxt(folder / "orlib" / name / "risk.csv", delimiter=",").T
    i, j, correlation = i.astype(int) - 1, j.astype(int) - 1, np.zeros((len(mu), len(mu)))
    correlation[i, j] = correlation[j, i] = value
    return mu, correlation * np.outer(volatility, volatility)
