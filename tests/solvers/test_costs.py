"""Impact, the borrowing fee and the risk aversion, against cvxpy, differences and closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from diffxi import FactorCovariance, RobustLayer, Status, robust_weights, solve
from diffxi.checking.cases import neutral_desk
from diffxi.errors import InputError
from diffxi.layer import PreparedLayer, minimum_variance
from diffxi.problem import Route, optimality
from diffxi.problem.terms import gathered, shaped
from diffxi.solvers import preparation
from diffxi.solvers.backends import NUMBA
from diffxi.solvers.request import Request
from tests.solvers import cases, mandates
from tests.solvers.test_mandates import (
    FAST,
    assert_gradients_match_differences,
    assert_matches_cvxpy,
    ordinary,
)

NEW = ("impact", "borrow", "risk_aversion")
DESK = mandates.as_arrays(neutral_desk(12, 2, 2)) | {"borrow": np.full(12, 0.002)}
everywhere_when_slow = pytest.mark.parametrize(
    "backend", [pytest.param(k, marks=[pytest.mark.slow] * (k != "numba")) for k in cases.BACKENDS]
)
powers = pytest.mark.parametrize("power", [1.5, 2])


def mixed(seed):
    return mandates.with_costs(np.random.default_rng(1000 + seed), ordinary(seed), ordinary=True)


@pytest.mark.parametrize("seed", cases.seeds(6, 150))
def test_weights_and_gradients_on_mandates_that_mix_all_terms(seed):
    assert_matches_cvxpy(mixed(seed), cases.BACKENDS, 3)
    assert_gradients_match_differences(mixed(seed), cases.BACKENDS)


@pytest.mark.parametrize(
    ("backend", "batches", "rows"),
    [
        ("numba", 24, 100),
        ("torch", 2, 20),
        pytest.param("numba", 2000, 100, marks=pytest.mark.slow),
        pytest.param("torch", 40, 30, marks=pytest.mark.slow),
    ],
)
def test_random_rows_and_the_rows_that_they_drift_into_are_solved(backend, batches, rows):
    for seed in range(batches):
        rng = np.random.default_rng(seed)
        terms = mandates.random_mandate(rng, rows, most_factors=4 if seed % 2 else 24)
        terms = mandates.with_costs(rng, terms if seed % 8 else mandates.leveraged(40, rows, seed))
        first = solve(**terms, backend=backend)
        assert first.solved.all(), seed
        later = mandates.drifted(rng, terms, first.weights.numpy())
        for own, found in ((terms, first), (later, solve(**later, backend=backend))):
            assert found.solved.all(), seed
            assert found.residual.median() < 1e-10, seed
            # Recovery may widen a limit by 8e-8 of its largest entry, and those reach 4.
            allowed = np.where(found.route >= Route.RECOVERY, 4e-7, 1e-8)
            assert (mandates.breach(found.weights.numpy(), own) < allowed).all(), seed


def test_a_recovered_row_has_the_residual_of_the_problem_that_it_solved():
    residuals = []
    for seed in (45, 156, 287, 319, 493):
        rng = np.random.default_rng(seed)
        terms = mandates.random_mandate(rng, 100, most_factors=4 if seed % 2 else 24)
        terms = mandates.with_costs(rng, terms)
        found = solve(**mandates.drifted(rng, terms, robust_weights(**terms).numpy()))
        residuals += found.residual[found.route == Route.RECOVERY].tolist()
    assert max(residuals) < 1e-6


@pytest.mark.parametrize("backend", cases.BACKENDS)
@powers
def test_independent_assets_have_a_closed_form(backend, power):
    """From cash, a purchase of s² has g = γσ²s² + 1.5·impact·s, for the gain g net of its costs."""
    mu_hat = np.array([0.02, 0.0005, -0.003, -0.02])
    cost, impact, borrow, curvature = 0.001, 0.05, 0.004, 8 * 0.01
    gain = np.maximum(np.abs(mu_hat) - cost - borrow * (mu_hat < 0), 0)
    root = (np.sqrt(2.25 * impact**2 + 4 * curvature * gain) - 1.5 * impact) / (2 * curvature)
    expected = np.sign(mu_hat) * (root**2 if power == 1.5 else gain / (curvature + 2 * impact))
    terms = {"budget": None, "min_weight": None, "holdings": 0, "risk_aversion": 8, "cost": cost}
    terms |= {"impact": impact, "impact_power": power, "borrow": borrow, "backend": backend}
    for sigma in (0.01 * np.eye(4), FactorCovariance(np.zeros((4, 1)), np.eye(1), 0.01)):
        x = robust_weights(mu_hat, 0, sigma, np.inf, **terms).numpy()
        assert x == pytest.approx(expected, abs=1e-8)
        assert not x[1:3].any()


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("dense", [False, True])
def test_each_term_alone(name, dense):
    terms = {key: each for key, each in DESK.items() if key not in {*NEW, "cost"} - {name}}
    terms["sigma"] = mandates.dense(terms["sigma"]) if dense else terms["sigma"]
    assert_matches_cvxpy(terms, FAST, 1)
    assert_gradients_match_differences(terms, ["numba"])


@powers
def test_a_factor_model_needs_only_its_multipliers(power):
    terms = neutral_desk(100, 5, 32, power)
    free = solve(**terms)
    cap = terms["sigma"].variance(free.weights) / 2
    capped = solve(**terms | {"max_variance": cap})
    dense = solve(**terms | {"max_variance": cap, "sigma": terms["sigma"].dense()})
    assert (torch.stack([free.route, capped.route]) == Route.DUAL_NEWTON).all()
    assert (capped.status == Status.BINDING).all()
    torch.testing.assert_close(capped.weights, dense.weights, atol=1e-9, rtol=0)


@pytest.mark.parametrize("backend", FAST)
def test_holdings_that_are_already_optimal_are_followed(backend):
    """Impact's curvature is infinite there, so the weights move with the holdings alone."""
    terms = DESK | {"cost": 0, "borrow": 0, "exposures": None, "min_weight": -9, "max_weight": 9}
    best = robust_weights(**terms | {"impact": 0})
    mu_hat, holdings = cases.tensors(terms["mu_hat"], best.numpy(), grad=True)
    x = robust_weights(**terms | {"mu_hat": mu_hat, "holdings": holdings}, backend=backend)
    torch.testing.assert_close(x, best, atol=1e-11, rtol=0)
    in_mu_hat, in_holdings = torch.autograd.grad(x[0, 0] - x[0, 1], [mu_hat, holdings])
    assert in_mu_hat.abs().max() < 1e-3
    shift = np.eye(12)[0] - np.eye(12)[1]
    assert in_holdings[0].numpy() @ shift == pytest.approx(2, abs=1e-4)


def test_tiny_trades_do_not_defeat_the_cone_solvers():
    rng = np.random.default_rng(0)
    terms = mandates.row_of(DESK, 0) | {"impact": 10 ** rng.uniform(-2, 3, 12), "cost": 0}
    terms["exposures"], slope = None, torch.tensor(rng.normal(size=12))
    found = []
    for options in ({}, {"cone_solver": "clarabel"}):
        leaves = cases.tensors(terms["mu_hat"], terms["holdings"], grad=True)
        x = robust_weights(**terms | {"mu_hat": leaves[0], "holdings": leaves[1]}, **options)
        found.append([x, *torch.autograd.grad(x, leaves, slope)])
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("backend", FAST)
@powers
def test_the_charges_are_the_slopes_of_their_terms(backend, power):
    terms = mandates.as_arrays(neutral_desk(40, 3, 4, power)) | {"borrow": 0.004, "max_gross": 1.0}
    terms |= {"impact": terms["impact"] / 5, "max_variance": 1e-5}
    found = solve(**terms, backend=backend)
    x, charges = found.weights.numpy(), {k: v.numpy() for k, v in vars(found.charges).items()}
    z, covariances = x - terms["holdings"], x @ mandates.dense(terms["sigma"])
    assert sum(charges.values()) == pytest.approx(terms["mu_hat"], abs=1e-12)
    assert charges["impact"] == pytest.approx(power * terms["impact"] * z * abs(z) ** (power - 2))
    assert charges["risk_aversion"] == pytest.approx(terms["risk_aversion"] * covariances)
    assert (found.multipliers.risk > 0).all()
    assert charges["risk"] == pytest.approx(
        2 * found.multipliers.risk[:, None].numpy() * covariances
    )
    assert charges["borrow"][x != 0] == pytest.approx(-0.004 * (x < 0)[x != 0])
    at_zero = charges["borrow"][x == 0]
    assert -0.004 <= at_zero.min() < 0
    assert at_zero.max() <= 0
    assert np.abs(charges["bounds"][np.abs(x) < terms["max_weight"]]).max() < 1e-9


@pytest.mark.parametrize("name", NEW)
def test_the_residual_sees_a_slightly_different_term(name):
    terms = DESK | {"exposures": None, "budget": None}
    terms.pop("impact_power")
    d, multipliers = robust_weights(**terms), torch.zeros(2, 4, dtype=torch.float64)

    def residual(scale):
        own = shaped(gathered(terms | {name: scale * terms[name]})[1])
        problem = preparation.checked(own, Request(NUMBA, 1e-9)).problem
        at, unit = optimality.forces(problem, d, multipliers), optimality.typical_force(problem)
        return optimality.residual(problem, d, multipliers, at, unit).max()

    assert residual(1) < 1e-11
    assert residual(1 + 1e-6) > 1e-9


@everywhere_when_slow
def test_the_nearest_portfolio_still_pays_every_cost(backend):
    terms = mandates.row_of(DESK, 0) | {"max_turnover": 1e-3, "risk_aversion": 50.0}
    found = solve(**terms, on_infeasible="nearest", backend=backend)
    x = cp.Variable(12)
    limits = mandates.limits_of(x, terms | {"max_turnover": np.inf})[0]
    least = mandates.solve_tightly(cp.Problem(cp.Minimize(cp.norm1(x - terms["holdings"])), limits))
    assert found.status == Status.TURNOVER_RELAXED
    expected = mandates.reference(terms | {"max_turnover": least + 1e-9})
    assert np.abs(found.weights.numpy() - expected).max() < 1e-6
    rows = DESK | {"max_turnover": 1e-3, "risk_aversion": 50.0}
    assert_gradients_match_differences(rows, [backend], on_infeasible="nearest")

    invested = DESK | {"budget": 1.0, "exposures": None, "max_variance": 1e-6}
    found = solve(**invested, on_infeasible="nearest", backend=backend)
    assert (found.status == Status.CAP_RELAXED).all()
    safest = minimum_variance(DESK["sigma"], min_weight=-1 / 3, max_weight=1 / 3)
    assert (found.weights - safest).abs().max() < 1e-7


@everywhere_when_slow
def test_a_riskless_gain_is_unbounded_unless_a_cost_outweighs_it(backend):
    twins = {"mu_hat": [0.01, 0.02], "xi": 0, "sigma": np.full((2, 2), 0.01), "min_weight": None}
    twins |= {"max_variance": np.inf, "risk_aversion": 3, "holdings": 0.5, "backend": backend}
    found = solve(**twins, borrow=[[0.009], [0.011]])
    assert found.status.tolist() == [Status.UNBOUNDED, Status.SLACK]
    assert found.weights[1].tolist() == pytest.approx([0, 1])
    assert "riskless position" in found.reason(0)
    x = robust_weights(**twins, impact=1e-3, impact_power=2)
    assert x.tolist() == pytest.approx([-2, 3])


@pytest.mark.parametrize("backend", cases.BACKENDS)
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"impact": -1e-3}, "impact is negative"),
        ({"impact": np.inf}, "impact holds infinity"),
        ({"impact": np.ones(5)}, "impact has shape"),
        ({"borrow": np.r_[np.nan, np.zeros(11)]}, "borrow holds NaN at index 0"),
        ({"borrow": -0.01}, "borrow is negative.*short position"),
        ({"risk_aversion": -1}, "risk_aversion is negative"),
        ({"impact_power": 1.6}, "impact_power is 1.6.*1.5.* 2"),
        ({"impact_power": torch.tensor([1.5, 2])}, "impact_power is tensor"),
        ({"holdings": None, "cost": 0}, "impact applies to trades, so it needs holdings"),
    ],
)
def test_bad_values_are_named(backend, bad, message):
    with pytest.raises(InputError, match=message):
        robust_weights(**DESK | bad, backend=backend)


def test_the_module_holds_and_learns_the_terms_and_matches_them_by_label():
    names, own = list("abcdefghijkl"), {key: DESK[key] for key in DESK.keys() - {"mu_hat"}}
    own |= {"impact_power": 2, "risk_aversion": torch.nn.Parameter(torch.tensor(2.4).double())}
    own["sigma"] = pd.DataFrame(mandates.dense(DESK["sigma"]), names, names)
    own["impact"] = pd.Series(DESK["impact"], names)[::-1]
    layer = pickle.loads(pickle.dumps(RobustLayer(**own)))
    x = layer(DESK["mu_hat"])
    torch.testing.assert_close(x, robust_weights(**DESK | {"impact_power": 2}))
    assert torch.autograd.grad(x[0, 0], layer.risk_aversion)[0] != 0
    replaced = {"impact_power": 1.5, "borrow": 0}
    torch.testing.assert_close(layer(DESK["mu_hat"], **replaced), robust_weights(**DESK | replaced))


@powers
def test_a_walk_takes_terms_that_change_by_date(power):
    terms, scale = neutral_desk(20, 2, 6, power), torch.linspace(0.5, 2, 6).double()[:, None]
    terms |= {name: scale * terms[name] for name in ("cost", "impact", "borrow")}
    terms["max_variance"] = torch.tensor([1e-4, np.inf] * 3, dtype=torch.float64)
    returns, start = 5 * terms["mu_hat"].flip(0), terms["holdings"][:1]
    xi = terms["xi"].expand(1, 6, 20)
    x = PreparedLayer(**terms).walk(returns, xi=xi, holdings=start[None]).weights[0]
    grown = x * (1 + returns) / (1 + (x * returns).sum(-1, keepdim=True))
    expected = robust_weights(
        **terms | {"holdings": torch.cat([start, grown[:-1]])}, backend="torch"
    )
    torch.testing.assert_close(x, expected, atol=1e-9, rtol=0)


@powers
def test_float32_on_torch(power):
    terms = neutral_desk(60, 4, 16, power)
    single = {name: terms[name].float() for name in ("mu_hat", "xi", "impact", "holdings")}
    single["sigma"] = terms["sigma"].dense().float()
    found = solve(**terms | single, backend="torch")
    assert found.weights.dtype == torch.float32
    assert (found.route == Route.INTERIOR_POINT).all()
    assert (found.weights - robust_weights(**terms)).abs().max() < 1e-4
