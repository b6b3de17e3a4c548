from dataclasses import fields, replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from diffxi import RobustLayer, certificate, multipliers, worst_case_mu
from diffxi.errors import InputError
from diffxi.paper.theory import Multipliers
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases

MU, SIGMA = cases.market(7)
CAP = 0.9 * SIGMA.mean()
ESTIMATES = cases.estimates(MU, SIGMA, 200)
XI = 1e-4 * np.random.default_rng(1).lognormal(0, 0.7, 7)


@pytest.mark.parametrize("upper", [2.0, 0.3])
@pytest.mark.parametrize("xi", [XI, 0 * XI])
def test_multipliers_are_cvxpys_duals_of_problem_5(upper, xi):
    found = multipliers(ESTIMATES[:4], xi, SIGMA, CAP, max_weight=upper)
    assert found.risk.max() > 0.1
    assert found.lower.max() > 1e-3
    assert (found.upper.max() > 1e-3) == (upper < 1)
    for row, mu_hat in enumerate(ESTIMATES[:4]):
        x = cp.Variable(7)
        limits = [cp.quad_form(x, SIGMA / CAP) <= 1, cp.sum(x) == 1, -x <= 0, x <= upper]
        goal = cp.Minimize(-mu_hat @ x + cp.norm(cp.multiply(np.sqrt(xi), x)))
        cp.Problem(goal, limits).solve(cp.SCS, eps=1e-11)
        ours = found.risk * CAP, found.budget, found.lower, found.upper
        for own, limit in zip(ours, limits, strict=True):
            assert np.abs(own[row].numpy() - limit.dual_value).max() < 1e-7


def test_multipliers_keep_the_batchs_shape():
    found = multipliers(ESTIMATES[:3, None], XI, SIGMA, [CAP, 1.0])
    assert found.z.shape == (3, 2, 7)
    assert found.risk[:, 1].tolist() == [0, 0, 0]


def test_multipliers_are_refused_where_none_exist():
    with pytest.raises(InputError, match="Slater"):
        multipliers(MU, XI, SIGMA, PreparedLayer(SIGMA).risk.least_variance)
    with pytest.raises(InputError, match="every asset held"):
        multipliers([0.02, 0.01], [0, 1], np.eye(2), 2)


@pytest.fixture(scope="module")
def trained_xi():
    layer = RobustLayer(SIGMA, CAP, 4e-4)
    optimiser = torch.optim.Adam(layer.parameters(), 0.2, betas=(0.9, 0.9), eps=1e-12)
    for _ in range(150):
        optimiser.zero_grad()
        (-layer(ESTIMATES) @ torch.tensor(MU)).mean().backward()
        optimiser.step()
    return layer.xi.detach()


def test_a_trained_xi_is_a_feasible_and_nearly_optimal_point_of_12(trained_xi):
    proof = certificate(MU, SIGMA, CAP, ESTIMATES, trained_xi)
    assert proof.largest_residual < 1e-7
    assert 0 < proof.loss < 0.02 * certificate(MU, SIGMA, CAP, ESTIMATES, 1e-12).loss
    best = cases.reference(MU, 0 * MU, SIGMA, CAP)
    by_cvxpy = sum(MU @ (best - cases.reference(row, XI, SIGMA, CAP)) for row in ESTIMATES[:3])
    assert certificate(MU, SIGMA, CAP, ESTIMATES[:3], XI).loss == pytest.approx(by_cvxpy, abs=1e-8)


@pytest.mark.parametrize(
    "bounds",
    [{"max_weight": 0.25}, {"max_weight": 1 / 7}, {"min_weight": 1 / 7}, {"min_weight": -0.1}],
)
def test_the_certificate_holds_within_bounds(bounds):
    assert certificate(MU, SIGMA, 1.2 * CAP, ESTIMATES, XI, **bounds).largest_residual < 1e-10


@pytest.mark.parametrize("name", [each.name for each in fields(Multipliers)])
def test_a_perturbed_point_has_a_large_residual(trained_xi, name):
    point = multipliers(ESTIMATES, trained_xi, SIGMA, CAP)
    values = getattr(point, name).clone()
    values[17] += 0.1
    proof = certificate(
        MU, SIGMA, CAP, ESTIMATES, trained_xi, point=replace(point, **{name: values})
    )
    assert proof.largest_residual > 1e-5


def test_every_equation_can_be_breached():
    point = multipliers(ESTIMATES, XI, SIGMA, CAP)
    turned = Multipliers(*(-2 * getattr(point, each.name) for each in fields(point)))
    residuals = certificate(MU, SIGMA, CAP, ESTIMATES, XI, point=turned).residuals
    assert min(residuals.values()) > 1e-5


def test_another_xi_does_not_pass_with_the_same_point():
    point = multipliers(ESTIMATES, XI, SIGMA, CAP)
    assert certificate(MU, SIGMA, CAP, ESTIMATES, 2 * XI, point=point).residuals["12e"] > 1e-5
    with pytest.raises(InputError, match="positive"):
        certificate(MU, SIGMA, CAP, ESTIMATES, 0)


@pytest.mark.parametrize("xi", [XI, SIGMA / 24], ids=["diagonal", "full"])
def test_the_worst_case_is_the_inner_minimum_of_3_and_gives_the_objective_of_4(xi):
    x, matrix = np.random.default_rng(0).dirichlet(np.ones(7)), np.diag(xi) if xi.ndim == 1 else xi
    worst = worst_case_mu(MU, xi, x, full_xi=xi.ndim == 2).numpy()
    mu = cp.Variable(7)
    within = cp.norm(np.linalg.inv(np.linalg.cholesky(matrix)) @ (mu - MU)) <= 1
    cp.Problem(cp.Minimize(mu @ x), [within]).solve(cp.SCS, eps=1e-11)
    assert np.abs(worst - mu.value).max() < 1e-8
    assert worst @ x == pytest.approx(MU @ x - np.sqrt(x @ matrix @ x))


def test_the_worst_case_matches_labels_and_refuses_bad_input():
    mu_hat, x = pd.Series({"a": 0.01, "b": 0.02}), pd.Series({"b": 1.0, "a": 0.0})
    assert worst_case_mu(mu_hat, 1e-4, x).tolist() == pytest.approx([0.01, 0.01])
    assert worst_case_mu(mu_hat, 0, x).tolist() == [0.01, 0.02]
    with pytest.raises(InputError, match="negative"):
        worst_case_mu(mu_hat, -1, x)
    with pytest.raises(InputError, match="same assets"):
        worst_case_mu(MU, XI, [1.0, 0])
