"""What a GPU asks of the torch backend, checked without one."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from diffxi import robust_weights
from diffxi.errors import InputError
from diffxi.solvers import gradients, torch_backend
from diffxi.solvers.problem import Problem, RiskModel
from diffxi.solvers.solver import RobustSolver
from diffxi.solvers.torch_backend import backward, face, newton, precision, sturdy, uncapped
from tests.solvers import cases

METHODS = (uncapped, newton, sturdy, backward)
MU, SIGMA = cases.market(11)
CAP = cases.usual_cap(SIGMA)


def problem_of(rows, dtype=torch.float64):
    risk = RobustSolver(SIGMA, backend="torch", max_weight=0.3, dtype=dtype).risk
    values = cases.estimates(MU, SIGMA, rows), np.full((1, 11), 1e-4), [CAP]
    return Problem(*(torch.tensor(each, dtype=dtype) for each in values), risk)


def both_passes(problem):
    solution = torch_backend.solve(problem)
    return solution, *torch_backend.adjoint(problem, solution, problem.mu)


@pytest.fixture
def steps(monkeypatch):
    """Counts each method's steps. Newton's method is cut short, so that all of them run."""
    counts = Counter()
    monkeypatch.setattr(newton, "MAX_STEPS", 2)
    for method in METHODS:

        def counted(*arguments, method=method, step=method.step):
            counts[method] += 1
            return step(*arguments)

        monkeypatch.setattr(method, "step", counted)
    return counts


class Operations(TorchDispatchMode):
    """Records the kernels that run, the types that they make, and which wait for the device."""

    def __init__(self):
        super().__init__()
        self.names, self.dtypes, self.waits = Counter(), set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        self.names[name] += 1
        self.dtypes |= {each.dtype for each in tree_leaves(result) if torch.is_tensor(each)}
        if name in ("index", "index_put", "index_put_"):
            self.waits += any(each is not None and each.dtype == torch.bool for each in args[1])
        else:
            tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
            # `lift_fresh` is a tensor made from host data, which a GPU would have to fetch.
            hidden = ("_linalg_check_errors", "_linalg_eigh", "lift_fresh")
            self.waits += name in hidden or bool(tags & set(operation.tags))
        return result


class HostReads(TorchFunctionMode):
    """Counts the reads that run no kernel on a CPU, and so escape `Operations`."""

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert function.__name__ not in ("numpy", "__array__", "cpu")
        self.count += function.__name__ == "tolist"
        return function(*args, **(kwargs or {}))


def waits_of(work):
    with HostReads() as reads, Operations() as operations:
        work()
    return reads.count + operations.waits


@pytest.mark.parametrize(
    "read",
    [
        torch.Tensor.tolist,
        torch.Tensor.nonzero,
        torch.linalg.cholesky,
        lambda x: x[x > 0],
        lambda x: bool(x.any()),
        lambda x: float(x.sum()),
    ],
)
def test_the_counter_sees_each_kind_of_wait(read):
    assert waits_of(lambda: read(torch.eye(2))) == 1


def test_an_iteration_waits_for_the_device_once(steps):
    problem = problem_of(64)
    steps.clear()
    waits = waits_of(lambda: both_passes(problem))
    assert set(steps) == set(METHODS)
    # Each method looks once more to see that it has finished, and each pass counts its misses.
    assert steps.total() <= waits <= steps.total() + len(METHODS) + 2


def test_more_rows_take_no_more_kernels():
    few = problem_of(8)
    many = Problem(few.mu.repeat(50, 1), few.xi, few.cap, few.risk)
    totals = []
    for problem in (few, many):
        with Operations() as operations:
            both_passes(problem)
        totals.append(operations.names.total())
    assert totals[1] < 1.2 * totals[0]


def test_float32_needs_nothing_that_apple_lacks(steps):
    problem = problem_of(16, torch.float32)
    with Operations() as operations:
        torch_backend.min_variance(problem.risk.sigma, problem.risk.lower, problem.risk.upper)
        both_passes(problem)
    assert set(steps) == set(METHODS)
    assert {dtype for dtype in operations.dtypes if dtype.is_floating_point} == {torch.float32}
    assert not [name for name in operations.names if "eig" in name]


def run_on_a_fake_device(monkeypatch, covariances):
    """Every result of the backend and of the gradient rule. Mixing in a CPU tensor raises."""
    monkeypatch.setattr(uncapped, "MAX_PASSES", 1)
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    monkeypatch.setattr(sturdy, "BASE_STEPS", 1)
    monkeypatch.setattr(sturdy, "STEPS_AN_ASSET", 0)
    monkeypatch.setattr(backward, "MAX_RIDGES", 1)
    # Fake tensors hold no values, so the host is told that 3 rows of 4 free assets are unsolved.
    for read, answer in {"tolist": [3, 4], "__int__": 3, "__bool__": True}.items():
        monkeypatch.setattr(FakeTensor, read, lambda _, answer=answer: answer)
    with FakeTensorMode():
        shapes = (5, 7), (covariances, 7, 7), (covariances,), (7,)
        mu, sigma, cap, bound = (torch.empty(shape, device="meta") for shape in shapes)
        safest = mu[:1] if covariances == 1 else torch_backend.min_variance(sigma, bound, bound)
        risk = RiskModel(sigma, bound, bound, safest, cap)
        solution, u, w = both_passes(Problem(mu, safest, cap, risk))
        x, b = solution.weights, solution.multiplier
        in_sigma = gradients.sigma_gradient(covariances == 1, x, b, u, w)
        return x, b, solution.status, u, w, gradients.xi_gradient(safest, x, u), in_sigma


@pytest.mark.parametrize("covariances", [1, 5])
def test_every_tensor_stays_on_the_device(steps, monkeypatch, covariances):
    results = run_on_a_fake_device(monkeypatch, covariances)
    assert set(steps) == set(METHODS)
    assert {result.device.type for result in results} == {"meta"}


def test_the_fake_device_catches_a_stray_cpu_tensor(monkeypatch):
    monkeypatch.setattr(face, "first_ridge", lambda rows: torch.zeros(len(rows.mu), 1))
    with pytest.raises(RuntimeError, match="device"):
        run_on_a_fake_device(monkeypatch, 1)


def test_the_whole_layer_ignores_the_default_device(steps):
    inputs = cases.tensors(cases.estimates(MU, SIGMA, 8), np.full(11, 1e-4), SIGMA, CAP, grad=True)

    def results():
        x = robust_weights(*inputs, backend="torch", max_weight=0.3)
        return x, *torch.autograd.grad(x[:, 0].sum(), inputs)

    expected = results()
    with torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_itself_reports_no_wait_inside_a_step(steps, monkeypatch):
    for method in METHODS:

        def strict(*arguments, step=method.step):
            torch.cuda.set_sync_debug_mode("error")
            try:
                return step(*arguments)
            finally:
                torch.cuda.set_sync_debug_mode("default")

        monkeypatch.setattr(method, "step", strict)
    mu_hat = torch.tensor(cases.estimates(MU, SIGMA, 64), device="cuda", requires_grad=True)
    robust_weights(mu_hat, 1e-4, SIGMA, CAP)[:, 0].sum().backward()
    assert set(steps) == set(METHODS)


def test_autocast_is_refused_in_float32_and_harmless_in_float64():
    single, double = problem_of(4, torch.float32), problem_of(4)
    expected = torch_backend.solve(double).weights
    with torch.autocast("cpu"):
        assert torch.equal(torch_backend.solve(double).weights, expected)
        with pytest.raises(InputError, match="autocast is on"):
            torch_backend.solve(single)


def test_tf32_is_refused_on_cuda(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision="tf32"))
    with pytest.raises(InputError, match="TF32 is on"):
        precision.precision_of(torch.float32, torch.device("cuda"))


def test_half_precision_is_refused():
    with pytest.raises(InputError, match="float32 or float64"):
        precision.precision_of(torch.float16, torch.device("cpu"))
