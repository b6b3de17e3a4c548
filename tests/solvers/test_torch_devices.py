"""What a GPU asks of the torch backend, checked without one."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from diffxi import RobustLayer, Status, robust_weights
from diffxi.errors import InputError
from diffxi.problem.statement import Answer, Summary
from diffxi.problem.terms import DIFFERENTIABLE, gathered, shaped
from diffxi.solvers import autograd, backends, gradients, preparation, tuning
from diffxi.solvers.call import Options, Placement
from diffxi.solvers.request import Request
from diffxi.solvers.torch_backend import active_set, general, interior, precision
from tests.solvers import cases, mandates

METHODS = (interior, active_set)
MU, SIGMA = cases.market(11)
CAP = cases.usual_cap(SIGMA)


def desk_of(rows, dense):
    terms = mandates.desk(24, 3, rows) | {"budget": 1.0, "max_turnover": 0.6, "max_gross": 1.2}
    return terms | {"sigma": mandates.dense(terms["sigma"])} if dense else terms


def problems_of(rows, dtype=torch.float64, copies=1):
    """The paper's problem, and a desk's under a factor Σ and under a dense one."""
    paper = {"mu_hat": cases.estimates(MU, SIGMA, rows), "xi": 1e-4, "sigma": SIGMA, "budget": 1.0}
    paper |= {"max_variance": CAP, "min_weight": 0.0, "max_weight": 0.3}
    problems = []
    for given in (paper, desk_of(rows, False), desk_of(rows, True)):
        terms = {name: each.to(dtype) for name, each in shaped(gathered(given)[1]).items()}
        problem = preparation.checked(terms, Request(backends.TORCH, 1e-6)).problem
        problems.append(problem.select(torch.arange(rows).repeat(copies)))
    return problems


def both_passes(problems):
    results = []
    for problem in problems:
        answer = general.solve(problem)
        results += [*answer, *general.adjoint(problem, answer, answer.weights)[:2]]
    return results


@pytest.fixture
def steps(monkeypatch):
    """Counts each method's steps."""
    counts = Counter()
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
    problems = problems_of(64)
    steps.clear()
    waits = waits_of(lambda: both_passes(problems))
    assert set(steps) == set(METHODS)
    # Each loop looks once more to see that it has finished, and each round counts its misses.
    most_rounds = 2 * 3
    assert steps.total() <= waits <= steps.total() + 4 + 3 * most_rounds


def test_more_rows_take_no_more_kernels():
    totals = []
    for problems in (problems_of(8), problems_of(8, copies=50)):
        with Operations() as operations:
            both_passes(problems)
        totals.append(operations.names.total())
    assert totals[1] < 1.2 * totals[0]


def test_float32_needs_nothing_that_apple_lacks(steps):
    problems = problems_of(16, torch.float32)
    with Operations() as operations:
        both_passes(problems)
    assert set(steps) == set(METHODS)
    assert {dtype for dtype in operations.dtypes if dtype.is_floating_point} == {torch.float32}
    assert not [name for name in operations.names if "eig" in name or "lu_" in name]


def run_on_a_fake_device(monkeypatch):
    """Every result of the backend and of the gradient rule. Mixing in a CPU tensor raises."""
    desks = problems_of(5)[1:]
    for name in ("INTERIOR_STEPS", "FINISHING_STEPS", "WARM_STEPS"):
        monkeypatch.setattr(tuning, name, 1)
    once = replace(precision.PRECISIONS[torch.float32], targets=(1e-3,))
    monkeypatch.setitem(precision.PRECISIONS, torch.float32, once)
    # Fake tensors hold no values, so the host is told that 3 rows are unsolved.
    for read, answer in {"__int__": 3, "__bool__": True}.items():
        monkeypatch.setattr(FakeTensor, read, lambda _, answer=answer: answer)
    with FakeTensorMode():

        def empty(*shape):
            return torch.empty(shape, device="meta")

        results, summary = [], Summary(Status.BINDING, 0, False)
        for desk in desks:
            problem = desk.converted(lambda term: empty(*term.shape))
            answer = general.solve(problem, Answer.unsolved(problem))
            adjoint = general.adjoint(problem, answer, answer.weights)
            terms = {name: getattr(problem, name) for name in problem.given}
            terms["sigma"] = empty(24, 24)
            wanted = set(DIFFERENTIABLE) & set(terms)
            found = gradients.in_terms(
                problem, terms, answer, summary, answer.weights, adjoint, wanted
            )
            results += [*answer, *found.values()]
        return results


def test_every_tensor_stays_on_the_device(steps, monkeypatch):
    results = run_on_a_fake_device(monkeypatch)
    assert set(steps) == set(METHODS)
    assert {result.device.type for result in results} == {"meta"}


def test_the_fake_device_catches_a_stray_cpu_tensor(monkeypatch):
    monkeypatch.setattr(active_set, "_force_scale", lambda _, d, *__: torch.ones(len(d), 1))
    with pytest.raises(RuntimeError, match="device"):
        run_on_a_fake_device(monkeypatch)


def test_the_whole_layer_ignores_the_default_device(steps):
    inputs = cases.tensors(cases.estimates(MU, SIGMA, 8), np.full(11, 1e-4), SIGMA, CAP, grad=True)

    def results():
        x = robust_weights(*inputs, backend="torch", max_weight=0.3)
        desk = robust_weights(**desk_of(4, False), backend="torch")
        return x, desk, *torch.autograd.grad(x[:, 0].sum(), inputs)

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
    robust_weights(mu_hat, 1e-4, SIGMA, CAP, backend="torch")[:, 0].sum().backward()
    desk = desk_of(4, False)
    robust_weights(
        **desk | {"mu_hat": torch.tensor(desk["mu_hat"], device="cuda")}, backend="torch"
    )
    assert set(steps) == set(METHODS)


def test_autocast_is_refused_in_float32_and_harmless_in_float64():
    single, double = problems_of(4, torch.float32)[0], problems_of(4)[0]
    expected = general.solve(double).weights
    with torch.autocast("cpu"):
        assert torch.equal(general.solve(double).weights, expected)
        with pytest.raises(InputError, match="autocast is on"):
            general.solve(single)


def test_tf32_is_refused_on_cuda(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision="tf32"))
    with pytest.raises(InputError, match=r"TF32 is on.*--precision.*TORCH_ALLOW_TF32"):
        precision.precision_of(torch.float32, torch.device("cuda"))


def test_half_precision_is_refused():
    with pytest.raises(InputError, match="float32 or float64"):
        precision.precision_of(torch.float16, torch.device("cpu"))


def test_on_apple_an_array_does_not_widen_the_call_to_float64():
    terms = {"mu_hat": torch.zeros(3), "sigma": torch.eye(3, dtype=torch.float64)}
    assert Placement.of(terms, Options()).dtype == torch.float64
    place = Placement.of(terms, Options(), torch.device("mps"))
    assert (place.dtype, place.backend) == (torch.float32, backends.TORCH)


def test_estimates_on_a_device_take_a_cpu_layer_there(monkeypatch):
    layer, seen = RobustLayer(SIGMA, CAP, 1e-4), []

    def record(call, terms):
        seen.append(
            (
                call.request.backend,
                {term.device.type for term in (*terms, *call.constants.values())},
            )
        )
        return next(iter(terms))

    monkeypatch.setattr(autograd, "weights", record)
    assert layer(torch.zeros(2, 11, device="meta")).device.type == "meta"
    assert seen == [(backends.TORCH, {"meta"})]
