"""The torch backend's answers, on every device that this machine has."""

import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from diffxi import RobustLayer, robust_weights, solve
from diffxi.errors import InputError, SolverError
from diffxi.problem import Route
from diffxi.solvers import fallbacks
from diffxi.solvers.memory import MEMORY_VARIABLE
from diffxi.solvers.prepared_layer import PreparedLayer
from diffxi.solvers.torch_backend import active_set
from diffxi.solvers.torch_backend.precision import PRECISIONS
from tests.solvers import cases

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
mps = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no Apple GPU")
DOUBLE_DEVICES = ["cpu", pytest.param("cuda", marks=cuda)]
in_float64 = pytest.mark.parametrize("device", DOUBLE_DEVICES)
in_float32 = pytest.mark.parametrize("device", [*DOUBLE_DEVICES, pytest.param("mps", marks=mps)])


def ordinary_batch(n=11, rows=64, upper=np.inf, level=1.0):
    mu, sigma = cases.market(n)
    xi = level * 4e-4 * np.random.default_rng(1).lognormal(0, 0.7, n)
    bounds = np.zeros(n), np.full(n, upper)
    return cases.estimates(mu, sigma, rows), xi, sigma, np.array(sigma.mean()), *bounds


def both_passes(batch, device="cpu", dtype=torch.float64, backend="torch"):
    """The weights, and the gradients in μ̂, ξ, Σ and v of a fixed linear function of them."""
    *inputs, lower, upper = (torch.tensor(each, dtype=dtype, device=device) for each in batch)
    inputs = [each.requires_grad_() for each in inputs]
    x = robust_weights(*inputs, backend=backend, min_weight=lower, max_weight=upper)
    slope = torch.arange(x.shape[-1], dtype=dtype, device=device).cos()
    results = [x.detach(), *torch.autograd.grad(x, inputs, slope.expand_as(x))]
    assert {(each.device.type, each.dtype) for each in results} == {(device, dtype)}
    return [each.cpu().double().numpy() for each in results]


def assert_agree(results, expected, weights, gradients):
    assert np.abs(results[0] - expected[0]).max() < weights
    for found, exact in zip(results[1:], expected[1:], strict=True):
        assert np.linalg.norm(found - exact) < gradients * np.linalg.norm(exact)


def solver_for(sigma, lower, upper, **options):
    return PreparedLayer(
        sigma, min_weight=lower, max_weight=upper, **{"backend": "torch", **options}
    )


@in_float64
@pytest.mark.parametrize(("n", "upper"), [(11, np.inf), (11, 0.2), (98, np.inf), (98, 0.05)])
@pytest.mark.parametrize("level", [1e-3, 1.0])
def test_both_passes_match_numba(device, n, upper, level):
    batch = ordinary_batch(n, upper=upper, level=level)
    assert_agree(both_passes(batch, device), both_passes(batch, backend="numba"), 1e-9, 1e-7)


@in_float32
@pytest.mark.parametrize(
    ("n", "upper"),
    [(11, np.inf), (11, 0.2), (31, np.inf), pytest.param(225, 0.05, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("level", [1e-3, 1.0])
def test_float32_has_the_documented_accuracy(device, n, upper, level):
    batch = ordinary_batch(n, 128, upper, level)
    found, exact = both_passes(batch, device, torch.float32), both_passes(batch)
    assert np.abs(found[0] - exact[0]).max() < 1e-4
    # A row within rounding of a kink may take the gradient of its other side.
    misses = np.linalg.norm(found[1] - exact[1], axis=1) > 1e-3 * np.linalg.norm(exact[1], axis=1)
    assert misses.mean() < 0.02
    smooth = (batch[0][~misses], *batch[1:])
    assert_agree(both_passes(smooth, device, torch.float32), both_passes(smooth), 1e-4, 1e-3)


@pytest.mark.parametrize(
    "seed",
    [0, 8, 58, 98, 153, 195, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 4, 7, 172))],
)
def test_every_regime_is_solved(seed):
    cases.assert_batch_is_optimal("torch", *cases.random_batch(np.random.default_rng(seed), 500))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1100))
def test_every_regime_is_solved_at_length(seed):
    cases.assert_batch_is_optimal("torch", *cases.random_batch(np.random.default_rng(seed), 2000))


def assert_near_the_optimum(seed, device, dtype, feasible, optimal):
    """Compare by objective, since in some regimes very different weights are almost as good."""
    batch = cases.random_batch(np.random.default_rng(seed), 200)
    mu_hat, xi, sigma, cap, lower, upper = batch
    solver = solver_for(torch.tensor(sigma, dtype=dtype, device=device), lower, upper)
    x = solver.weights(mu_hat, xi, cap).cpu().double().numpy()
    assert np.abs(x.sum(-1) - 1).max() < feasible
    assert np.abs(x - x.clip(lower, upper)).max() < feasible
    assert (cases.variance(x, sigma) - cap).max() <= feasible * sigma.max()
    exact = solver_for(sigma, lower, upper, backend="numba")
    best = exact.weights(mu_hat, xi, cap).numpy()
    loss = cases.objective(best, mu_hat, xi) - cases.objective(x, mu_hat, xi)
    size = np.abs(mu_hat).max(-1) + np.sqrt((xi * best * best).sum(-1))
    roomy = cap >= float(exact.risk.least_variance) + 1e-3 * sigma.max()
    assert (loss <= optimal * size + 1e-12)[roomy].all()


@in_float64
@pytest.mark.parametrize("seed", range(10, 14))
def test_every_regime_in_float64(device, seed):
    assert_near_the_optimum(seed, device, torch.float64, feasible=1e-10, optimal=1e-9)


@in_float32
@pytest.mark.parametrize(
    "seed",
    # Rounding Σ lifts its least variance above some caps in seeds 36 and 68.
    [
        pytest.param(seed, marks=() if seed < 6 or seed in (36, 68) else pytest.mark.slow)
        for seed in range(100)
    ],
)
def test_every_regime_in_float32(device, seed):
    assert_near_the_optimum(seed, device, torch.float32, feasible=2e-5, optimal=1e-3)


@in_float64
def test_a_row_that_the_backend_misses_goes_to_the_cone_solver_and_is_counted(
    device, monkeypatch, caplog
):
    batch = ordinary_batch(rows=3)
    expected, on_face = both_passes(batch, backend="numba"), active_set._on_face
    never = lambda point: replace(point, done=point.done & False)  # noqa: E731
    monkeypatch.setitem(
        PRECISIONS, torch.float64, replace(PRECISIONS[torch.float64], targets=(1e-4,))
    )
    monkeypatch.setattr(active_set, "_on_face", lambda *given: never(on_face(*given)))
    assert_agree(both_passes(batch, device), expected, 1e-8, 1e-6)
    assert "solved 3 problems that the torch backend could not" in caplog.text
    assert (solve(*batch[:4], backend="torch").route == Route.CONE_SOLVER).all()
    monkeypatch.setattr(fallbacks, "MOST_CONE_ASSETS", 10)
    with pytest.raises(SolverError, match=r"Row 0 .*\(3 in all\)"):
        both_passes(batch, device)


@in_float64
def test_a_row_does_not_depend_on_a_batch_of_other_regimes(device):
    mu_hat, xi, sigma, cap, lower, upper = cases.random_batch(np.random.default_rng(5), 200)
    solver = solver_for(sigma, lower, upper, device=torch.device(device))
    together = solver.weights(mu_hat, xi, cap)
    for rows in (slice(0, 1), slice(1, 4), slice(0, None, 7)):
        apart = solver.weights(mu_hat[rows], xi[rows], cap[rows])
        torch.testing.assert_close(apart, together[rows], atol=1e-9, rtol=0)


@in_float64
def test_a_vertex_is_exact_and_has_no_gradient(device):
    mu_hat, xi, sigma, _, lower, upper = ordinary_batch(20, upper=0.1, level=1e-12)
    x, *gradients = both_passes((mu_hat, xi, sigma, 1.0, lower, upper), device)
    assert set(x.flat) == {0, 0.1}
    assert not any(gradient.any() for gradient in gradients)


@in_float64
def test_twins_at_the_least_variance_still_trade_with_each_other(device):
    # Any split of twins has the same risk, so d = x₀ − x₁ solves d = Δμ·√((1 + d²)/2).
    mu_hat = torch.tensor([1.0, 0.5], dtype=torch.float64, device=device, requires_grad=True)
    x = robust_weights(mu_hat, 1.0, np.ones((2, 2)), 1.0, backend="torch")
    (x[0] - x[1]).backward()
    assert (x[0] - x[1]).item() == pytest.approx(7**-0.5, abs=1e-5)
    assert mu_hat.grad[0].item() == pytest.approx(2 / 1.75**1.5, rel=1e-4)


@in_float32
def test_a_layer_follows_its_module_to_the_device(device):
    mu_hat, xi, sigma, cap, *_ = ordinary_batch()
    layer = RobustLayer(sigma, cap, xi, backend="torch").float().to(device)
    x = layer(torch.tensor(mu_hat, dtype=torch.float32, device=device))
    x[:, 0].sum().backward()
    assert x.device.type == layer.log_xi.grad.device.type == device
    assert (x.cpu() - robust_weights(mu_hat, xi, sigma, cap)).abs().max() < 1e-4


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made inside the block held at one time."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        made = (each for each in tree_leaves(result) if isinstance(each, torch.Tensor))
        self.alive.update(each.untyped_storage() for each in made)
        self.peak = max(self.peak, sum(storage.nbytes() for storage in self.alive))
        return result


@in_float64
@pytest.mark.slow
def test_a_large_batch_is_split_to_the_budget(device, monkeypatch):
    batch = ordinary_batch(60, rows=48)
    with PeakMemory() as whole:
        expected = both_passes(batch, device)
    monkeypatch.setenv(MEMORY_VARIABLE, "2")
    with PeakMemory() as split:
        found = both_passes(batch, device)
    assert split.peak < 2 * 2**20 < whole.peak / 2
    assert_agree(found, expected, 1e-9, 1e-7)


def test_rows_with_their_own_covariance_survive_splitting(monkeypatch):
    mu_hat, xi, _, _, *bounds = ordinary_batch(40, rows=40)
    sigmas = np.stack([cases.market(40, seed)[1] for seed in range(40)])
    batch = (mu_hat, xi, sigmas, sigmas.mean((1, 2)), *bounds)
    monkeypatch.setenv(MEMORY_VARIABLE, "1")
    assert_agree(both_passes(batch), both_passes(batch, backend="numba"), 1e-9, 1e-7)


@pytest.mark.parametrize("text", ["0", "-5", "1.5", "2GB", ""])
def test_a_bad_budget_is_refused(text, monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, text)
    with pytest.raises(InputError, match="positive whole number of MB"):
        both_passes(ordinary_batch())
