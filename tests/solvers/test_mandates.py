"""The general problem on every backend, against cvxpy and finite differences."""

import numpy as np
import pytest
import torch

from diffxi import Exposures, FactorCovariance, Status, robust_weights, solve
from diffxi.data import read_risk_model
from diffxi.problem import Route
from diffxi.problem.terms import gathered, shaped
from diffxi.solvers import preparation, routes
from diffxi.solvers.backends import NUMBA
from diffxi.solvers.request import Request
from diffxi.solvers.simplex import PAPER_TERMS
from tests.solvers import cases, mandates

FAST = ("numba", "torch")
DIFFERENTIABLE = ("mu_hat", "xi", "max_variance", "benchmark", "holdings", "cost")
DIFFERENTIABLE += ("impact", "borrow", "risk_aversion")


def ordinary(seed, rows=3, sizes=(5, 8, 12, 20)):
    return mandates.random_mandate(np.random.default_rng(seed), rows, sizes, ordinary=True)


def assert_matches_cvxpy(terms, backends, rows):
    expected = [mandates.reference(mandates.row_of(terms, row)) for row in range(rows)]
    for backend in backends:
        x = robust_weights(**terms, backend=backend).numpy()
        assert np.abs(x[:rows] - expected).max() < 1e-6, backend
        assert mandates.breach(x, terms).max() < 1e-8, backend


@pytest.mark.parametrize("seed", cases.seeds(12, 150))
def test_weights_match_cvxpy(seed):
    assert_matches_cvxpy(ordinary(seed), cases.BACKENDS, 3)


def parts_of(terms):
    """Every differentiable input by name, and a function from such inputs to the terms."""
    sigma = terms["sigma"]
    own = vars(sigma) if isinstance(sigma, FactorCovariance) else {"sigma": sigma}
    parts = {name: np.asarray(terms[name], float) for name in DIFFERENTIABLE if name in terms}

    def assembled(given):
        factors = {name: given[name] for name in own}
        sigma = factors["sigma"] if "sigma" in own else FactorCovariance(**factors)
        return terms | {name: given[name] for name in parts} | {"sigma": sigma}

    return parts | own, assembled


def assert_gradients_match_differences(terms, backends, **options):
    (parts, assembled), rng = parts_of(terms), np.random.default_rng(0)
    upstream = torch.tensor(rng.normal(size=terms["mu_hat"].shape))
    found = {}
    for backend in backends:
        leaves = dict(zip(parts, cases.tensors(*parts.values(), grad=True), strict=True))
        x = robust_weights(**assembled(leaves), backend=backend, **options)
        found[backend] = torch.autograd.grad(x, list(leaves.values()), upstream)
    for index, (name, value) in enumerate(parts.items()):
        direction = np.nan_to_num(value, posinf=0) * rng.normal(size=value.shape)
        if name in ("sigma", "factor_covariance"):
            direction = (direction + direction.swapaxes(-1, -2)) / 2
        elif name in ("benchmark", "holdings"):
            # A change of their sum would cross the kink at which nothing is bet or traded.
            size = np.abs(value)
            direction -= size * direction.sum(-1, keepdims=True) / size.sum(-1, keepdims=True)
        ahead, behind = (
            robust_weights(**assembled(parts | {name: value + step * direction}), **options)
            for step in (1e-6, -1e-6)
        )
        expected = float(((ahead - behind) * upstream).sum()) / 2e-6
        for backend, gradients in found.items():
            slope = (gradients[index].numpy() * direction).sum()
            assert slope == pytest.approx(expected, rel=1e-5, abs=2e-6), (name, backend)


@pytest.mark.parametrize("seed", cases.seeds(12, 150))
def test_gradients_match_finite_differences(seed):
    assert_gradients_match_differences(ordinary(seed), cases.BACKENDS if seed % 3 == 0 else FAST)


@pytest.mark.parametrize("dense", [False, True])
def test_a_desk_of_a_hundred_assets(dense):
    terms = mandates.desk(100, 5, 3) | {"max_variance": 0.015**2 / 12, "max_turnover": 0.5}
    terms["sigma"] = mandates.dense(terms["sigma"]) if dense else terms["sigma"]
    assert_matches_cvxpy(terms, FAST, 1)
    assert_gradients_match_differences(terms, FAST)


def test_a_real_risk_model_by_date(real_data):
    model = read_risk_model(real_data / "panels/stocks431/risk_model")
    parts = (model.loadings, model.factor_covariance, model.specific_variance)
    terms = mandates.desk(len(model.assets), 2, 2) | {"max_variance": 0.01**2 / 12}
    terms["sigma"] = FactorCovariance(*(part[[0, -1]] for part in parts))
    found = solve(**terms)
    assert ((found.status == Status.BINDING) & (found.route == Route.DUAL_NEWTON)).all()
    assert_matches_cvxpy(terms, FAST, 2)
    assert_gradients_match_differences(terms, FAST)


def assert_all_solved(backend, seeds, rows):
    for seed in seeds:
        terms = mandates.random_mandate(np.random.default_rng(seed), rows)
        solution = solve(**terms, backend=backend)
        assert solution.solved.all(), seed
        assert mandates.breach(solution.weights.numpy(), terms).max() < 1e-8, seed
        assert solution.residual.median() < 1e-10, seed


@pytest.mark.parametrize(("backend", "count"), [("numba", 100), ("torch", 6)])
def test_random_rows_with_every_edge_are_solved(backend, count):
    assert_all_solved(backend, range(count), 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "batches", "rows"), [("numba", 2000, 200), ("torch", 200, 1000)]
)
def test_hundreds_of_thousands_of_random_rows_are_solved(backend, batches, rows):
    assert_all_solved(backend, range(5000, 5000 + batches), rows)


@pytest.mark.parametrize("backend", FAST)
def test_the_row_that_ended_a_real_backtest(real_data, backend):
    terms = dict(np.load(real_data / "unsolved_row.npz"))
    found = solve(**terms, backend=backend)
    assert (found.route, found.status) == (Route.INTERIOR_POINT, Status.BINDING)
    assert found.residual < 1e-10
    problem, x = mandates.stated(mandates.row_of(terms, 0))
    problem.solve("CLARABEL")
    assert np.abs(found.weights.numpy() - x.value).max() < 1e-6


@pytest.mark.parametrize("batches", [8, pytest.param(400, marks=pytest.mark.slow)])
def test_rows_whose_holdings_are_the_drifted_answer_are_solved(batches):
    taken = []
    for seed in range(batches):
        rng = np.random.default_rng(seed)
        terms = mandates.random_mandate(rng, 100) if seed % 4 else mandates.leveraged(40, 100, seed)
        terms = mandates.drifted(rng, terms, robust_weights(**terms).numpy())
        found = solve(**terms)
        assert found.solved.all(), seed
        assert mandates.breach(found.weights.numpy(), terms).max() < 1e-7, seed
        taken.append(found.route)
    assert (torch.cat(taken) == Route.CONE_SOLVER).double().mean() < 1e-3


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -1e-3])
@pytest.mark.parametrize("form", ["paper", "desk"])
def test_the_kernels_refuse_the_values_that_the_checks_do(form, value):
    given = mandates.desk(9, 2, 2) | {"budget": 1.0, "max_turnover": 2.0, "max_gross": 2.0}
    given |= {"impact": 0.01, "borrow": 0.001, "risk_aversion": 0.0}
    terms = shaped(gathered(given | {"sigma": mandates.dense(given["sigma"])})[1])
    terms = {name: each for name, each in terms.items() if form == "desk" or name in PAPER_TERMS}
    request = Request(NUMBA, 1e-9, raises=False)
    for name in terms:
        spoiled = terms | {name: terms[name].clone(memory_format=torch.contiguous_format)}
        spoiled[name].view(-1)[-1] = value
        expected = preparation.checked(spoiled, request).is_invalid
        found = routes.solve(spoiled, request, None).answer.status == Status.INVALID
        assert found.tolist() == ([False] * 2 if expected is None else expected.tolist()), name


def test_terms_may_vary_along_any_axes_of_the_batch():
    terms, rng = mandates.row_of(mandates.desk(9, 2, 1), 0), np.random.default_rng(0)
    shapes = {"xi": (2, 1, 4, 1), "mu_hat": (3, 1, 1), "cost": (2, 1, 1, 1), "max_variance": (4,)}
    terms |= {name: terms[name] * rng.uniform(0.5, 1, shape) for name, shape in shapes.items()}
    found, expected = (robust_weights(**terms, backend=backend) for backend in FAST)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("seed", range(8))
def test_rows_with_many_optima_reach_cvxpys_objective(seed):
    terms = mandates.random_mandate(np.random.default_rng(seed), 40, (3, 5, 8))
    found = mandates.objective(robust_weights(**terms).numpy(), terms)
    for row in np.flatnonzero((terms["xi"] == 0).any(-1))[:4]:
        own = mandates.row_of(terms, row)
        assert found[row] == pytest.approx(
            mandates.objective(mandates.reference(own), own), abs=1e-8
        )


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_every_term_may_differ_by_row(backend):
    desks = [mandates.desk(12, 2, 1, seed) | {"max_turnover": 0.4 + seed / 10} for seed in range(3)]
    for seed, desk in enumerate(desks):
        desk |= {
            "mu_hat": desk["mu_hat"][0],
            "holdings": desk["holdings"][0],
            "budget": 1 - seed / 100,
        }
        desk |= {"cost": np.full(12, seed / 1000), "max_gross": 1 + seed}
        matrix, lower, upper = list(vars(desk["exposures"]).values())[:3]
        desk["exposures"] = Exposures(*((1 + seed) * each for each in (matrix, lower, upper)))

    def stacked(values):
        if isinstance(values[0], Exposures | FactorCovariance):
            parts = zip(*(list(vars(each).values())[:3] for each in values), strict=True)
            return type(values[0])(*map(np.stack, parts))
        return np.stack(values)

    terms = {name: stacked([desk[name] for desk in desks]) for name in desks[0]}
    # A second batch dimension, which only ξ has.
    terms["xi"] = terms["xi"] * np.array([1.0, 0.1])[:, None, None]
    together = robust_weights(**terms, backend=backend).numpy()
    for row, desk in enumerate(desks):
        for level, share in enumerate((1.0, 0.1)):
            expected = mandates.reference(desk | {"xi": share * desk["xi"]})
            assert np.abs(together[level, row] - expected).max() < 1e-6


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_untraded_assets_sit_exactly_on_their_holdings(backend):
    terms = mandates.desk(30, 3, 4) | {"cost": 0.004}
    trades = robust_weights(**terms, backend=backend).numpy() - terms["holdings"]
    assert ((trades == 0) | (np.abs(trades) > 1e-6)).all()
    assert 0.2 < (trades == 0).mean() < 0.9


def threshold_of(mu_hat, shape):
    """The multiple of `shape` at which the least of Σ(μ̂ − ν)²/ξ over ν is 1."""
    level = (mu_hat / shape).sum() / (1 / shape).sum()
    return shape * ((mu_hat - level) ** 2 / shape).sum()


@pytest.mark.parametrize("backend", cases.BACKENDS)
@pytest.mark.parametrize("budget", [1.0, 0.0])
def test_past_a_known_xi_the_answer_is_exactly_the_benchmark(backend, budget):
    desk = mandates.desk(15, 3, 1)
    mu_hat, shape, benchmark = desk["mu_hat"][0], desk["xi"], budget * desk["benchmark"]
    threshold = threshold_of(mu_hat, shape)
    terms = {"sigma": desk["sigma"], "max_variance": 1e-4, "budget": budget, "min_weight": -np.inf}
    terms |= {"benchmark": benchmark if budget else None, "backend": backend}
    inputs = cases.tensors(mu_hat, threshold * np.array([[1.0001], [4], [1e6]]), grad=True)
    x = robust_weights(*inputs, **terms)
    assert (x.detach().numpy() == benchmark).all()
    assert not any(each.any() for each in torch.autograd.grad(x[:, 0].sum(), inputs))
    below = robust_weights(mu_hat, 0.9999 * threshold, **terms).numpy() - benchmark
    assert below @ mandates.dense(desk["sigma"]) @ below == pytest.approx(1e-4)


@pytest.mark.parametrize("backend", FAST)
def test_an_asset_with_both_bounds_at_zero_is_as_if_absent(backend):
    mu, sigma = cases.market(8)
    mu_hat, listed = cases.estimates(mu, sigma, 4), np.random.default_rng(0).random((4, 8)) < 0.7
    x = robust_weights(
        mu_hat, 1e-4, sigma, sigma.mean() * 1.3, max_weight=0.5 * listed, backend=backend
    )
    for row, own in enumerate(listed):
        alone = cases.reference(
            mu_hat[row, own], 1e-4, sigma[np.ix_(own, own)], sigma.mean() * 1.3, 0, 0.5
        )
        assert np.abs(x[row, own].numpy() - alone).max() < 1e-6
        assert not x[row, ~own].any()


@pytest.mark.parametrize("backend", FAST)
def test_a_warm_start_gives_the_same_answer_in_fewer_steps(backend):
    terms = mandates.desk(100, 5, 16)
    earlier = solve(**terms, backend=backend)
    assert not solve(**terms, backend=backend, warm_start=earlier).iterations.any()
    terms["xi"] = 1.02 * terms["xi"]
    cold, warm = (solve(**terms, backend=backend, warm_start=each) for each in (None, earlier))
    torch.testing.assert_close(warm.weights, cold.weights, atol=1e-9, rtol=0)
    assert (warm.route == Route.WARM_START).double().mean() > 0.8
    assert warm.iterations.sum() < cold.iterations.sum() / 2
    misled = solve(**terms | {"mu_hat": -terms["mu_hat"]}, backend=backend)
    found = robust_weights(**terms, backend=backend, warm_start=misled)
    torch.testing.assert_close(found, cold.weights, atol=1e-9, rtol=0)


def test_a_factor_covariance_is_never_made_dense():
    from tests.solvers.test_torch_backend import PeakMemory

    terms = mandates.desk(3000, 4, 1)
    (parts, assembled) = parts_of(terms)
    for backend in FAST:
        leaves = dict(zip(parts, cases.tensors(*parts.values(), grad=True), strict=True))
        with PeakMemory() as memory:
            robust_weights(**assembled(leaves), backend=backend)[:, 0].sum().backward()
        assert memory.peak < 3000**2 * 8 / 5


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("seed", range(3))
def test_float32_gives_float32(backend, seed):
    terms = mandates.desk(60, 4, 16, seed)
    parts, assembled = parts_of(terms)
    single = {name: torch.tensor(each, dtype=torch.float32) for name, each in parts.items()}
    x = robust_weights(**assembled(single), backend=backend)
    assert x.dtype == torch.float32
    assert (x - robust_weights(**terms)).abs().max() < 1e-4


def test_your_own_constraints_join_the_other_terms():
    terms = mandates.desk(12, 2, 2)
    matrix, lower, upper = list(vars(terms["exposures"]).values())[:3]
    limits = lambda x: [matrix @ x >= lower + 0.02, matrix @ x <= upper - 0.02]  # noqa: E731
    found = solve(**terms | {"exposures": None}, constraints=limits)
    expected = robust_weights(
        **terms | {"exposures": Exposures(matrix, lower + 0.02, upper - 0.02)}
    )
    torch.testing.assert_close(found.weights, expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("backend", ["numba", pytest.param("torch", marks=pytest.mark.slow)])
@pytest.mark.parametrize("budget", [1.0, 0.0])
def test_every_xi_around_the_benchmarks_kink_is_solved(backend, budget):
    offsets = np.outer([-1, 1], np.geomspace(1e-14, 1e-2, 13)).flatten()
    for seed in range(12 if backend == "numba" else 1):
        desk = mandates.desk(25, 3, 1, seed)
        mu_hat, benchmark = desk["mu_hat"][0], budget * desk["benchmark"]
        xi = threshold_of(mu_hat, desk["xi"]) * (1 + offsets[:, None])
        limits = {"budget": budget, "benchmark": benchmark, "min_weight": budget - 1}
        x = robust_weights(mu_hat, xi, desk["sigma"], 1e-4, **limits, backend=backend).numpy()
        holds_benchmark = (x == benchmark).all(-1)
        assert holds_benchmark[offsets > 1e-8].all()
        assert not holds_benchmark[offsets < -1e-8].any()
