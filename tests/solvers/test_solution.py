"""What `solve` reports, and what happens to rows whose limits conflict."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from diffxi import Exposures, Status, robust_weights, solve
from diffxi.errors import InfeasibleError, InputError
from diffxi.layer import minimum_variance
from diffxi.solvers import routes
from tests.solvers import cases, mandates
from tests.solvers.test_mandates import FAST, assert_gradients_match_differences, ordinary

MU, SIGMA = cases.market(6)
PLAIN = {"mu_hat": MU, "xi": 1e-4, "sigma": SIGMA, "max_variance": cases.usual_cap(SIGMA)}
NAMES = list("ABCDEF")


@pytest.mark.parametrize("backend", cases.BACKENDS)
@pytest.mark.parametrize("seed", [0, 3, 5, 9])
def test_a_multiplier_is_what_loosening_its_limit_gains(backend, seed):
    terms = ordinary(seed, 4)
    found = solve(**terms, backend=backend).multipliers
    multipliers = {"max_variance": found.risk, "budget": found.budget}
    multipliers |= {"max_turnover": found.turnover, "max_gross": found.gross}

    def slope(changed):
        ahead, behind = (robust_weights(**terms | changed(step)).numpy() for step in (1e-8, -1e-8))
        return (mandates.objective(ahead, terms) - mandates.objective(behind, terms)) / 2e-8

    # A budget that moves off the benchmark's or the holdings' sum may cross a kink.
    smooth = [name for name in multipliers if terms.get(name) is not None and name != "budget"]
    smooth += ["budget"] * (terms["budget"] == 1 and not {"benchmark", "cost"} & terms.keys())
    for name in smooth:
        expected = slope(lambda step, name=name: {name: terms[name] + step})
        assert multipliers[name].numpy() == pytest.approx(expected, rel=1e-4, abs=1e-6), name
    if limits := terms.get("exposures"):
        last = np.eye(len(limits.matrix))[-1]

        def moved(step):
            ends = (end + step * last for end in (limits.lower, limits.upper))
            return {"exposures": Exposures(limits.matrix, *ends)}

        assert found.exposures[:, -1].numpy() == pytest.approx(slope(moved), rel=1e-4, abs=1e-6)


def test_the_papers_kernels_give_the_general_methods_multipliers():
    terms = PLAIN | {"mu_hat": cases.estimates(MU, SIGMA, 20)}
    kernels, general = solve(**terms), solve(**terms, max_gross=np.inf)
    assert set(kernels.status.tolist()) == {Status.SLACK, Status.BINDING}
    assert (kernels.route != general.route).all()
    assert kernels.residual.max() < 1e-9
    for name in ("risk", "budget"):
        found, expected = (getattr(each.multipliers, name) for each in (kernels, general))
        torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_the_charges_add_up_and_only_a_bound_charges_for_bounds(seed):
    terms = ordinary(seed, 10)
    solution = solve(**terms)
    charges, x = solution.charges, solution.weights.numpy()
    assert sum(vars(charges).values()).numpy() == pytest.approx(terms["mu_hat"], abs=1e-12)
    held = charges.bounds.numpy()
    assert (held[x > terms["min_weight"]] > -1e-10).all()
    assert (held[x < terms["max_weight"]] < 1e-10).all()
    assert (np.abs(charges.cost.numpy()) <= terms.get("cost", 0)).all()


def test_the_residual_sees_a_wrong_answer(monkeypatch):
    def spoiled(*arguments, solve=routes.solve):
        outcome = solve(*arguments)
        outcome.answer.weights[1] = outcome.answer.weights[0]
        return outcome

    monkeypatch.setattr(routes, "solve", spoiled)
    solution = solve(**mandates.desk(20, 2, 3))
    solution.weights.mul_(100)  # the caller's own copy
    assert (solution.residual > 1e-3).tolist() == [False, True, False]


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_a_batch_outlives_its_bad_rows(backend):
    mu_hat, sigma = cases.estimates(MU, SIGMA, 5), np.stack([SIGMA] * 5)
    mu_hat[1, 2], sigma[4, 0, 0] = np.nan, 0
    caps, uppers = PLAIN["max_variance"] * np.array([1, 1, 0.1, 1, 1]), [[1], [1], [1], [0.1], [1]]
    xi, alone = cases.tensors(np.full(6, 1e-4), np.full(6, 1e-4), grad=True)
    solution = solve(mu_hat, xi, sigma, caps, max_weight=uppers, backend=backend)
    bad = [Status.INVALID, Status.INFEASIBLE, Status.INFEASIBLE, Status.INVALID]
    assert solution.status[1:].tolist() == bad
    assert solution.weights[1:].isnan().all()
    assert solution.reason(0) is None
    assert solution.reason(-1) == solution.reason(4)
    for row, cause in enumerate(["NaN", "least variance", "sum to 0.6", "semidefinite"], 1):
        assert cause in solution.reason(row)
    solution.weights[:, 0].sum().backward()
    robust_weights(mu_hat[0], alone, SIGMA, caps[0])[0].backward()
    torch.testing.assert_close(xi.grad, alone.grad, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("backend", cases.BACKENDS)
@pytest.mark.parametrize("choice", ["raise", "nearest"])
@pytest.mark.parametrize(
    ("limits", "named", "innocent"),
    [
        (
            {"lower": [0.7, 0.4, 0]},
            "min_weight, the budget of 1, 'tech' ≥ 0.7 and 'banks' ≥ 0.4",
            "max_weight",
        ),
        ({"lower": [0, 0, 0.7], "max_weight": 0.3}, "max_weight and 'oil' ≥ 0.7", "tech"),
        ({"lower": [0.3, 0, 0], "upper": [0.2, 1, 1]}, "'tech' ≥ 0.3 and 'tech' ≤ 0.2", "budget"),
        (
            {"upper": [-0.3, 1, 1], "min_weight": -1, "max_gross": 1.2},
            "'tech' ≤ -0.3 and max_gross",
            "oil",
        ),
    ],
)
def test_limits_that_conflict_are_named(backend, choice, limits, named, innocent):
    sectors = pd.DataFrame(np.eye(3).repeat(2, 1), ["tech", "banks", "oil"], NAMES)
    others = {name: each for name, each in limits.items() if name not in ("lower", "upper")}
    exposures = Exposures(sectors, limits.get("lower"), limits.get("upper"))
    with pytest.raises(InfeasibleError, match=named) as caught:
        robust_weights(**PLAIN | others, exposures=exposures, on_infeasible=choice, backend=backend)
    assert innocent not in str(caught.value)


def least(terms, measure):
    """The least volatility or turnover that the limits allow, by cvxpy, and its weights."""
    x = cp.Variable(len(terms["mu_hat"]))
    limits, risks = mandates.limits_of(x, terms)
    goal = 100 * cp.norm(risks) if measure == "risk" else 100 * cp.norm1(x - terms["holdings"])
    return mandates.solve_tightly(cp.Problem(cp.Minimize(goal), limits)) / 100, x.value


@pytest.mark.parametrize("backend", cases.BACKENDS)
@pytest.mark.parametrize("tracking_error", [0.5, 0.005], ids=["by the bounds", "by the cap"])
def test_turnover_gives_way_first_and_by_the_least_that_works(backend, tracking_error):
    terms = mandates.desk(12, 2, 2) | {"max_variance": tracking_error**2 / 12}
    needed = np.array([least(mandates.row_of(terms, row), "turnover")[0] for row in range(2)])
    terms["max_turnover"] = needed * [0.5, 1.5]
    with pytest.raises(InfeasibleError, match=rf"Row 0 .*max_turnover.* is {needed[0]:.8f}"[:-3]):
        robust_weights(**terms, backend=backend)
    solution = solve(**terms, on_infeasible="nearest", backend=backend)
    assert solution.status[0] == Status.TURNOVER_RELAXED
    assert solution.relaxed.tolist() == [True, False]
    loosened = terms | {"max_turnover": needed * [1, 1.5]}
    x = solution.weights.numpy()
    assert mandates.breach(x, loosened).max() < 1e-7
    if tracking_error > 0.1:  # many portfolios then trade as little, and the best is wanted
        own = mandates.row_of(terms, 0) | {"max_turnover": needed[0] + 1e-9}
        assert np.abs(x[0] - mandates.reference(own)).max() < 1e-6
        assert_gradients_match_differences(terms, [backend], on_infeasible="nearest")


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_the_cap_gives_way_to_the_least_risk_when_turnover_is_not_enough(backend):
    terms = PLAIN | {"holdings": np.eye(6)[0], "max_turnover": 0.1, "max_weight": 0.3}
    expected = cases.reference_min_variance(SIGMA, 0, 0.3)
    terms["max_variance"] = 0.5 * cases.variance(expected, SIGMA)
    (terms["xi"],) = cases.tensors(np.full(6, 1e-4), grad=True)
    solution = solve(**terms, on_infeasible="nearest", backend=backend)
    assert solution.status == Status.CAP_RELAXED
    assert np.abs(solution.weights.detach().numpy() - expected).max() < 1e-6
    solution.weights[0].backward()
    assert terms["xi"].grad.abs().max() < 1e-5


@pytest.mark.parametrize("backend", FAST)
def test_nearest_solves_every_row_whose_bounds_and_exposures_agree(backend):
    for seed in range(40 if backend == "numba" else 3):
        rng = np.random.default_rng(seed)
        terms = mandates.random_mandate(rng, 30, ordinary=True)
        for name in {"max_variance", "max_turnover"} & terms.keys():
            terms[name] = terms[name] * 10 ** rng.uniform(-2, 0, 30)
        solution = solve(**terms, on_infeasible="nearest", backend=backend)
        assert solution.solved.all(), seed
        x, is_exact = solution.weights.numpy(), ~solution.relaxed.numpy()
        assert (mandates.breach(x, terms) < 1e-8).tolist() == is_exact.tolist(), seed
        assert (
            mandates.breach(x, terms | {"max_variance": np.inf, "max_turnover": np.inf}).max()
            < 1e-8
        )


@pytest.mark.parametrize("backend", FAST)
def test_a_riskless_position_without_limits_is_refused(backend):
    with pytest.raises(InputError, match="nothing limits a riskless position"):
        robust_weights([0.01, 0.02], 0, np.diag([0, 0.01]), 0.01, budget=None, backend=backend)


def test_the_minimum_variance_under_any_limits():
    terms = mandates.row_of(mandates.desk(12, 2, 1), 0) | {"max_turnover": 0.3}
    limits = {name: each for name, each in terms.items() if name not in PLAIN}
    expected = least(terms | {"max_variance": np.inf}, "risk")[1]
    assert np.abs(minimum_variance(terms["sigma"], **limits).numpy() - expected).max() < 1e-6


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_the_least_risk_has_the_gradient_of_its_closed_form(backend):
    def relaxed(sigma, **limits):
        return robust_weights(MU, 1e-4, sigma, 1e-9, on_infeasible="nearest", **limits)

    def gradient(weights):
        (sigma,) = cases.tensors(SIGMA, grad=True)
        (found,) = torch.autograd.grad(weights(sigma)[0], sigma)
        return (found + found.T) / 2

    expected = gradient(lambda sigma: sigma.inverse().sum(0) / sigma.inverse().sum())
    for function in (minimum_variance, relaxed):
        found = gradient(partial(function, min_weight=-5, backend=backend))
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-4)
