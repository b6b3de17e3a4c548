"""What only the cvxpylayers backend does: cone solvers, the user's constraints and a full Ξ."""

import importlib.util
import platform
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpy.reductions.chain import Chain

from diffxi import DiffxiError, robust_weights
from diffxi.errors import InfeasibleError, InputError, SolverError
from diffxi.solvers.cvxpylayers_backend import layers, program
from diffxi.solvers.cvxpylayers_backend import solver as cone_route
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases
from tests.solvers.differences import assert_gradients_match
from tests.support import run_python

MU, SIGMA = cases.market(6)
CAP = SIGMA.mean()
MU_HAT = cases.estimates(MU, SIGMA, 5)
XI = 4e-4 * np.random.default_rng(1).lognormal(0, 0.7, 6)
FULL_XI = 0.3 * cases.market(6, seed=5)[1]
UPSTREAM = torch.tensor(np.random.default_rng(2).normal(size=MU_HAT.shape))

needs_moreau = pytest.mark.skipif(
    importlib.util.find_spec("moreau") is None, reason="the moreau extra is not installed"
)
CONE_SOLVERS = ["diffcp", "clarabel", pytest.param("moreau", marks=needs_moreau)]


def groups(w):
    return [cp.sum(w[:3]) <= 0.45, cp.sum(w[3:5]) >= 0.4]


def own_variable(w):
    largest = cp.Variable()
    return [w <= largest, largest + w[0] <= 0.35]


MANDATES = {
    "groups": groups,
    "equality": lambda w: [w[0] == 2 * w[1]],
    "repeats the budget": lambda w: [cp.sum(w) == 1, w >= 0, *groups(w), *groups(w)],
    "in money": lambda w: [1e6 * cp.sum(w[:3]) <= 3e5],
    "turnover": lambda w: [cp.norm1(w - 1 / 6) <= 0.4],
    "concentration": lambda w: [cp.sum_squares(w) <= 0.2],
    "entropy": lambda w: [cp.sum(cp.entr(w)) >= 1.7],
    "logarithm": lambda w: [cp.sum(cp.log(w)) >= -11.5],
    "semidefinite": lambda w: [cp.lambda_max(cp.bmat([[w[0], w[1]], [w[1], w[2]]])) <= 0.25],
    "own variable": own_variable,
    "empty": lambda w: [],
}


def reference(mu_hat, xi_matrix, constraints=lambda w: []):
    x = cp.Variable(6)
    goal = mu_hat @ x - cp.norm(np.linalg.cholesky(xi_matrix).T @ x)
    basics = [cp.sum(x) == 1, x >= 0, cp.norm(np.linalg.cholesky(SIGMA / CAP).T @ x) <= 1]
    problem = cp.Problem(cp.Maximize(50 * goal), basics + constraints(x))
    problem.solve(cp.SCS, eps=1e-10, max_iters=100_000)
    return x.value


@pytest.mark.parametrize("cone_solver", CONE_SOLVERS)
@pytest.mark.parametrize("level", [1e-3, 1, 1e6])
def test_every_cone_solver_agrees_with_numba_in_weights_and_gradients(cone_solver, level):
    results = []
    for options in ({"backend": "numba"}, {"cone_solver": cone_solver}):
        inputs = cases.tensors(MU_HAT, level * XI, SIGMA, 0.9 * CAP, grad=True)
        x = robust_weights(*inputs, max_weight=0.4, **options)
        results.append([x, *torch.autograd.grad((x * UPSTREAM).sum(), inputs)])
    for expected, found in zip(*results, strict=True):
        assert (found - expected).abs().max() <= 1e-6 * expected.abs().max() + 1e-12


@pytest.mark.parametrize("cone_solver", CONE_SOLVERS)
def test_ordinary_rows_need_no_second_route(cone_solver, caplog):
    with caplog.at_level("DEBUG", "diffxi.solvers.cvxpylayers_backend"):
        robust_weights(MU_HAT, XI, SIGMA, CAP, cone_solver=cone_solver)
    assert f"Solving 5 rows with {cone_solver}." in caplog.messages
    assert "tight" not in caplog.text


@pytest.mark.parametrize("name", MANDATES)
def test_constraints_give_cvxpys_weights_and_exact_gradients(name):
    solver = PreparedLayer(SIGMA, constraints=MANDATES[name])
    x = solver.weights(MU_HAT[:2], XI, CAP).numpy()
    expected = [reference(row, np.diag(XI), MANDATES[name]) for row in MU_HAT[:2]]
    assert np.abs(x - expected).max() < 1e-6
    moved = np.abs(x - robust_weights(MU_HAT[:2], XI, SIGMA, CAP).numpy()).max()
    assert (moved > 1e-3) == (name != "empty")
    assert_gradients_match(solver.weights, MU_HAT, XI, CAP)


@pytest.mark.parametrize("cone_solver", CONE_SOLVERS)
def test_group_limits_with_every_cone_solver(cone_solver):
    def solve(*inputs):
        return robust_weights(*inputs, constraints=groups, cone_solver=cone_solver)

    expected = [reference(row, np.diag(XI), groups) for row in MU_HAT]
    assert np.abs(solve(MU_HAT, XI, SIGMA, CAP).numpy() - expected).max() < 1e-6
    assert_gradients_match(solve, MU_HAT, XI, SIGMA, 0.95 * CAP)


def test_the_least_variance_under_constraints_decides_which_caps_are_feasible():
    x = cp.Variable(6)
    lean = lambda w: [w[0] + w[1] >= 0.8]  # noqa: E731
    goal = cp.Minimize(cp.quad_form(x, SIGMA / CAP))
    least = CAP * cp.Problem(goal, [cp.sum(x) == 1, x >= 0, *lean(x)]).solve(cp.SCS, eps=1e-11)
    solver = PreparedLayer(SIGMA, constraints=lean)
    assert float(solver.risk.least_variance) == pytest.approx(least, rel=1e-8)
    assert (
        np.abs(solver.weights(MU_HAT, XI, solver.risk.least_variance).numpy() - x.value).max()
        < 1e-6
    )
    with pytest.raises(InfeasibleError, match="least variance"):
        solver.weights(MU_HAT, XI, 0.999 * least)


def test_new_covariances_and_equal_constraints_compile_nothing(monkeypatch):
    robust_weights(MU_HAT, XI, SIGMA, CAP, constraints=groups)
    monkeypatch.setattr(layers, "layer_of", lambda *_: pytest.fail("compiled again"))
    other = cases.market(6, seed=3)[1]
    x = robust_weights(MU_HAT, XI, other, 1.2 * other.mean(), constraints=lambda w: groups(w))
    assert x[:, :3].sum(-1).max() <= 0.45 + 1e-9


def test_a_constraint_that_changes_between_calls_is_read_afresh():
    limit = cp.Parameter(value=0.02)
    solver = PreparedLayer(SIGMA, constraints=lambda w: [w[0] == limit])
    assert float(solver.weights(MU, XI, 1.0)[0]) == pytest.approx(0.02)
    limit.value = 0.3
    assert float(solver.weights(MU, XI, 1.0)[0]) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([1], "must be a function"),
        (lambda w: [w[9] <= 1], "failed on cvxpy weights"),
        (lambda w: [True], "is a bool"),
        (lambda w: [cp.norm(w) >= 0.5], "not convex"),
        (lambda w: [w <= cp.Variable(6, boolean=True)], "integer or boolean"),
        (lambda w: [w[0] <= cp.Parameter()], "has no value"),
        (lambda w: [w[0] <= np.nan], "finite numbers"),
        (lambda w: [w <= 0.1], "No fully invested portfolio"),
    ],
)
def test_bad_constraints_name_the_cause(constraints, message):
    with pytest.raises(InputError, match=message):
        robust_weights(MU_HAT, XI, SIGMA, CAP, constraints=constraints)


@pytest.mark.parametrize("cone_solver", CONE_SOLVERS)
def test_a_full_xi_gives_cvxpys_weights_and_exact_gradients(cone_solver):
    def solve(*inputs):
        return robust_weights(*inputs, full_xi=True, cone_solver=cone_solver)

    expected = [reference(row, FULL_XI) for row in MU_HAT]
    assert np.abs(solve(MU_HAT, FULL_XI, SIGMA, CAP).numpy() - expected).max() < 1e-6
    assert_gradients_match(solve, MU_HAT, FULL_XI, SIGMA, 0.9 * CAP)


def test_a_multiple_of_sigma_changes_nothing_where_the_cap_binds():
    mu_hat = cases.estimates(MU, SIGMA, 40)
    markowitz = robust_weights(mu_hat, 0, SIGMA, CAP).numpy()
    robust = robust_weights(mu_hat, 0.3 * SIGMA, SIGMA, CAP, full_xi=True).numpy()
    binds = cases.variance(robust, SIGMA) > CAP * (1 - 1e-8)
    assert 5 <= binds.sum() <= 35
    assert np.abs(robust - markowitz)[binds].max() < 1e-6
    assert np.abs(robust - markowitz)[~binds].max() > 0.05


def test_a_batch_past_the_memory_budget_is_split_with_the_same_result(monkeypatch):
    def run():
        inputs = cases.tensors(MU_HAT, XI, SIGMA, 0.9 * CAP, grad=True)
        x = robust_weights(*inputs, backend="cvxpylayers")
        return [x, *torch.autograd.grad((x * UPSTREAM).sum(), inputs)]

    whole = run()
    monkeypatch.setattr(cone_route, "MEMORY_BUDGET", 2 * cone_route.PAIR_BYTES * 10**2)
    torch.testing.assert_close(run(), whole)


def test_a_wrong_answer_from_one_route_is_solved_again_and_from_all_is_refused(monkeypatch):
    call, spoiled = program.Program.__call__, {"diffcp"}

    def spoil(self, values):
        results = call(self, values)
        if self.form.solver in spoiled:
            results["y"] = results["y"].roll(1, -1)
        return results

    monkeypatch.setattr(program.Program, "__call__", spoil)
    x = robust_weights(MU_HAT, XI, SIGMA, CAP, backend="cvxpylayers")
    torch.testing.assert_close(x, robust_weights(MU_HAT, XI, SIGMA, CAP))
    spoiled.add("tight")
    with pytest.raises(SolverError, match="Row 0"):
        robust_weights(MU_HAT, XI, SIGMA, CAP, backend="cvxpylayers")


def test_missing_or_broken_packages_come_with_their_repair(monkeypatch):
    with pytest.raises(InputError, match="diffcp, clarabel, moreau"):
        robust_weights(MU_HAT, XI, SIGMA, CAP, cone_solver="gurobi")
    monkeypatch.setitem(sys.modules, "moreau", None)
    with pytest.raises(DiffxiError, match=r"diffxi\[moreau\]"):
        robust_weights(MU_HAT, XI, SIGMA, CAP, cone_solver="moreau")
    monkeypatch.delattr(Chain, "compose_var_id_map")
    with pytest.raises(DiffxiError, match="cvxpy-base"):
        robust_weights(MU_HAT, XI, SIGMA, CAP, backend="cvxpylayers")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_weights_and_gradients_return_to_the_inputs_device():
    mu_hat = torch.tensor(MU_HAT, device="cuda", requires_grad=True)
    x = robust_weights(mu_hat, XI, SIGMA, CAP, backend="cvxpylayers")
    x[:, 0].sum().backward()
    assert x.device == mu_hat.grad.device == mu_hat.device


@pytest.mark.slow
@pytest.mark.parametrize("cone_solver", CONE_SOLVERS)
def test_random_rows_are_as_good_as_numbas_or_refused(cone_solver):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(100):
        mu_hat, xi, sigma, cap, lower, upper = cases.random_batch(rng, 4)
        fast, slow = (
            PreparedLayer(sigma, min_weight=lower, max_weight=upper, cone_solver=each)
            for each in (None, cone_solver)
        )
        for row in zip(mu_hat, xi, cap, strict=True):
            try:
                x = slow.weights(*row).numpy()
            except SolverError:
                refused += 1
                continue
            best = cases.objective(fast.weights(*row).numpy(), *row[:2])
            assert cases.objective(x, *row[:2]) == pytest.approx(best, rel=1e-6, abs=1e-7)
    assert refused <= 8


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these kernels are for x86-64")
@pytest.mark.slow
@pytest.mark.parametrize("core", ["Sandybridge", "Haswell"])
def test_tied_estimates_are_solved_whatever_the_blas(core):
    code = (
        "import diffxi; from tests.solvers import cases; sigma = cases.market(7)[1]\n"
        "cap = 1.15 * sigma.mean()\n"
        "x = diffxi.robust_weights([0.01] * 7, 0, sigma, cap, backend='cvxpylayers')\n"
        "print(float(x.sum()), cases.variance(x.numpy(), sigma) / cap)"
    )
    total, risk = map(float, run_python("-c", code, env={"OPENBLAS_CORETYPE": core})[0].split())
    assert total == pytest.approx(1, abs=1e-8)
    assert risk <= 1 + 1e-8
