import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from diffxi import robust_weights, theorem1_xi, theorem2_xi, theorem3_xi
from diffxi.errors import InputError, SolverError
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases

MU, SIGMA = cases.market(7)
CAP = cases.usual_cap(SIGMA)
ESTIMATES = cases.estimates(MU, SIGMA, 200, window=1)
LEAST = float(PreparedLayer(SIGMA, backend="torch").risk.least_variance)


def losses(xi, estimates=ESTIMATES, mu=MU, sigma=SIGMA, cap=CAP, **mandate):
    best = robust_weights(mu, 0, sigma, cap, **mandate)
    return (best - robust_weights(estimates, xi, sigma, cap, **mandate)).numpy() @ mu


def test_theorem_3_by_cvxpy():
    estimates, epsilon = ESTIMATES[:5], 1e-4
    xi = theorem3_xi(MU, SIGMA, CAP, estimates, epsilon).numpy()
    best = cases.reference(MU, 0 * MU, SIGMA, CAP)
    loss = sum(MU @ (best - cases.reference(row, xi, SIGMA, CAP)) for row in estimates)
    assert 0 < loss <= epsilon < losses(0, estimates).sum() / 10


@pytest.mark.parametrize("epsilon", [10, 1e-3, 1e-10])
@pytest.mark.parametrize("cap", [CAP, 1.0, LEAST, LEAST * (1 + 1e-8)])
def test_theorem_3_bounds_the_summed_loss(epsilon, cap):
    xi = theorem3_xi(MU, SIGMA, cap, ESTIMATES, epsilon)
    assert losses(xi, cap=cap).sum() <= epsilon


def test_theorem_3s_xi_is_inverse_to_its_portfolios():
    xi = theorem3_xi(MU, SIGMA, CAP, ESTIMATES, 1e-6)
    x = robust_weights(ESTIMATES, xi, SIGMA, CAP)
    assert (x * xi * (1 / xi).sum() - 1).abs().max() < 1e-4


@pytest.mark.parametrize(
    "mandate",
    [
        {"min_weight": 0.03, "max_weight": 0.25},
        {"max_weight": np.array([0, 1, 1, 0.2, 0, 1, 1])},
        {"max_weight": 1 / 7},
        {"constraints": lambda w: [cp.sum(w[:4]) <= 0.4, w[6] == 0]},
    ],
)
def test_theorems_1_and_3_keep_to_the_mandate(mandate):
    cap, estimates = 1.3 * CAP, ESTIMATES[:20]
    xi = theorem3_xi(MU, SIGMA, cap, estimates, 1e-5, **mandate)
    assert losses(xi, estimates, cap=cap, **mandate).sum() <= 1e-5
    xi = theorem1_xi(MU, SIGMA, cap, estimates[0], 1e-6, **mandate)
    assert losses(xi, estimates[0], cap=cap, **mandate) <= 1e-6


def test_theorem_3_with_more_assets_than_dates():
    mu, full = cases.market(60)
    sigma = np.cov(cases.estimates(mu, full, 20, window=1).T)
    estimates = cases.estimates(mu, full, 50)
    xi = theorem3_xi(mu, sigma, sigma.mean(), estimates, 1e-5)
    assert losses(xi, estimates, mu, sigma, sigma.mean()).sum() <= 1e-5


def test_theorem_3_matches_labels_and_keeps_the_inputs_type():
    names = list("abcdefg")
    sigma = pd.DataFrame(SIGMA, names, names).iloc[::-1, ::-1]
    estimates = pd.DataFrame(ESTIMATES, columns=names).iloc[:, ::-1]
    labelled = theorem3_xi(pd.Series(MU, names), sigma, CAP, estimates, 1e-3)
    torch.testing.assert_close(labelled, theorem3_xi(MU, SIGMA, CAP, ESTIMATES, 1e-3))
    mu, sigma, estimates = (each.astype(np.float32) for each in (MU, SIGMA, ESTIMATES))
    assert theorem3_xi(mu, sigma, CAP, estimates, 1e-3).dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"epsilon": 0}, InputError, "positive"),
        ({"epsilon": np.nan}, InputError, "positive"),
        ({"epsilon": 1e-300}, SolverError, "Raise epsilon"),
        ({"min_weight": -0.2}, InputError, "short position"),
        ({"max_variance": LEAST / 2}, InputError, "least variance"),
        ({"estimates": ESTIMATES[:0]}, InputError, "at least one"),
        ({"mu": ESTIMATES}, InputError, "one market"),
    ],
)
def test_theorem_3_refuses_where_its_premise_fails(change, error, message):
    given = {"mu": MU, "sigma": SIGMA, "max_variance": CAP, "estimates": ESTIMATES, "epsilon": 1e-4}
    with pytest.raises(error, match=message):
        theorem3_xi(**given | change)


def test_theorem_1_by_cvxpy():
    xi = theorem1_xi(MU, SIGMA, CAP, ESTIMATES[0], 1e-5).numpy()
    x = cases.reference(ESTIMATES[0], xi, SIGMA, CAP)
    assert 0 < MU @ (cases.reference(MU, 0 * MU, SIGMA, CAP) - x) <= 1e-5
    with pytest.raises(InputError, match="theorem3_xi"):
        theorem1_xi(MU, SIGMA, CAP, ESTIMATES, 1e-5)


@pytest.mark.parametrize("estimate", [[0.03, -0.05, 0.01], [-0.2, -0.2, -0.2]])
def test_theorem_2_gives_the_true_optimum(estimate):
    mu, sigma, cap = np.array([0.01, 0.011, 0.012]), np.diag([1e-3, 2e-3, 3e-3]), 7e-4
    best = cases.reference(mu, 0 * mu, sigma, cap)
    xi = theorem2_xi(mu, sigma, cap, estimate).numpy()
    assert np.abs(cases.reference(np.array(estimate), xi, sigma, cap) - best).max() < 1e-6


class TestExample1:
    """The better and calmer of two assets is estimated to be the worse."""

    mu, estimate = pd.Series({"calm": 0.02, "wild": 0.01}), np.array([0.01, 0.02])
    sigma, cap = np.diag([1e-3, 4e-3]), 2e-3

    def loss(self, xi):
        x = robust_weights(self.estimate, xi, self.sigma, self.cap).numpy()
        return 0.01 * x[..., 1]

    def test_no_xi_reaches_zero_loss(self):
        levels = torch.logspace(-12, 12, 49, dtype=torch.float64)
        assert self.loss(torch.cartesian_prod(levels, levels)).min() > 0
        with pytest.raises(InputError, match="'wild'"):
            theorem2_xi(self.mu, self.sigma, self.cap, self.estimate)

    @pytest.mark.parametrize("epsilon", [1e-3, 1e-7, 1e-12])
    def test_any_loss_above_zero_is_reached(self, epsilon):
        xi = theorem1_xi(self.mu, self.sigma, self.cap, self.estimate, epsilon)
        assert 0 < self.loss(xi) <= epsilon
