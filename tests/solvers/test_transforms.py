"""The layer under `torch.func` and `torch.compile`, against plain autograd."""

import numpy as np
import pytest
import torch
from torch import func

from diffxi import FactorCovariance, RobustLayer, robust_weights, solve
from diffxi.errors import GradientError, InputError
from tests.solvers import cases, mandates
from tests.solvers.test_mandates import FAST, parts_of

ONE_GRAPH = torch.__version__ >= "2.13"  # 2.6 cannot trace `locals()`, or `|=` on a dict
MU, SIGMA = cases.market(6)
PAPER = {"mu_hat": cases.estimates(MU, SIGMA, 3), "xi": np.full(6, 1e-4), "sigma": SIGMA}
PROBLEMS = {
    "paper": PAPER | {"max_variance": SIGMA.mean()},
    "desk": mandates.desk(12, 2, 3) | {"max_variance": 0.005**2 / 12, "cost": np.full(12, 1e-3)},
}
PROBLEMS["desk"] |= {"impact": np.full(12, 0.02), "impact_power": 2, "risk_aversion": 3.0}
everywhere = pytest.mark.parametrize(
    ("problem", "backend"), [(name, each) for name in PROBLEMS for each in FAST]
)


@pytest.fixture(autouse=True)
def nothing_compiled_yet():
    torch.compiler.reset()


def function_of(problem, backend="auto"):
    """The weights as a function of a dict of tensors, and that dict."""
    parts, assembled = parts_of(PROBLEMS[problem])
    values = dict(zip(parts, cases.tensors(*parts.values()), strict=True))
    return lambda given: robust_weights(**assembled(given), backend=backend), values


def loss_of(weights):
    return (weights * torch.arange(weights.shape[-1]).double().cos()).sum()


def by_autograd(function, values):
    leaves = {name: each.clone().requires_grad_() for name, each in values.items()}
    return dict(zip(leaves, torch.autograd.grad(function(leaves), [*leaves.values()]), strict=True))


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_grad_in_every_input(problem, backend):
    weights, values = function_of(problem, backend)
    expected = by_autograd(lambda given: loss_of(weights(given)), values)
    found = func.grad(lambda given: loss_of(weights(given)))(values)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@everywhere
def test_jacrev_in_every_input(problem, backend):
    weights, values = function_of(problem, backend)
    found = func.jacrev(weights)(values)
    for place in ((0, 0), (2, 3)):
        expected = by_autograd(lambda given, place=place: weights(given)[place], values)
        torch.testing.assert_close({name: each[place] for name, each in found.items()}, expected)


@everywhere
def test_vmap_and_a_gradient_for_each_instance(problem, backend):
    weights, values = function_of(problem, backend)
    scales = torch.tensor([1.0, 0.5]).double()

    def scaled(scale):
        varied = [name for name in ("xi", "sigma", "specific_variance") if name in values]
        return values | {name: scale * values[name] for name in varied}

    found = func.vmap(lambda scale: weights(scaled(scale)))(scales)
    torch.testing.assert_close(found, torch.stack([weights(scaled(each)) for each in scales]))
    gradient = func.grad(lambda given: loss_of(weights(given)))
    found = func.vmap(lambda scale: gradient(scaled(scale)))(scales)
    for index, scale in enumerate(scales):
        expected = by_autograd(lambda given: loss_of(weights(given)), scaled(scale))
        torch.testing.assert_close({name: each[index] for name, each in found.items()}, expected)


def test_plain_autograd_through_vmap_along_another_axis():
    weights, values = function_of("paper")
    batched = func.vmap(
        lambda mu_hat, xi: weights(values | {"mu_hat": mu_hat, "xi": xi}), (1, None)
    )
    found = by_autograd(
        lambda given: loss_of(batched(given["mu_hat"].T, given["xi"])),
        {name: values[name] for name in ("mu_hat", "xi")},
    )
    expected = by_autograd(lambda given: loss_of(weights(given)), values)
    torch.testing.assert_close(found, {name: expected[name] for name in found})


def test_values_are_still_checked_and_second_derivatives_refused():
    weights, values = function_of("paper")
    with pytest.raises(InputError, match="xi is negative"):
        func.vmap(lambda xi: weights(values | {"xi": xi}))(-values["xi"][None])
    first = func.grad(lambda xi: loss_of(weights(values | {"xi": xi})))
    with pytest.raises(GradientError, match="second derivative"):
        func.grad(lambda xi: first(xi).sum())(values["xi"])


def test_solve_under_grad():
    terms = PROBLEMS["desk"]
    found = func.grad(lambda xi: loss_of(solve(**terms | {"xi": xi}).weights))(
        torch.tensor(terms["xi"])
    )
    weights, values = function_of("desk")
    torch.testing.assert_close(
        found, by_autograd(lambda given: loss_of(weights(given)), values)["xi"]
    )


def test_a_layer_as_a_function_of_its_parameters():
    layer, mu_hat = RobustLayer(SIGMA, SIGMA.mean(), 1e-4), torch.tensor(PAPER["mu_hat"])
    loss = lambda parameters, row: loss_of(func.functional_call(layer, parameters, (row,)))  # noqa: E731
    found = func.vmap(func.grad(loss), (None, 0))(dict(layer.named_parameters()), mu_hat)
    loss_of(layer(mu_hat)).backward()
    torch.testing.assert_close(found["log_xi"].sum(0), layer.log_xi.grad)


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_compiled_model_around_the_layer(compiler, problem):
    weights, values = function_of(problem)
    loss = lambda given: loss_of(weights(given | {"xi": given["xi"].exp() - 1}).square())  # noqa: E731
    found = by_autograd(torch.compile(loss, backend=compiler), values)
    torch.testing.assert_close(found, by_autograd(loss, values))


def test_a_layer_compiles_to_one_graph():
    terms = PROBLEMS["desk"]
    by_row = dict(
        zip(("mu_hat", "holdings"), cases.tensors(terms["mu_hat"], terms["holdings"]), strict=True)
    )
    layer = RobustLayer(**{name: each for name, each in terms.items() if name not in by_row})
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=ONE_GRAPH)
    found, expected = (
        torch.autograd.grad(loss_of(each(**by_row)), layer.log_xi) for each in (compiled, layer)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("backend", FAST)
def test_a_call_on_tensors_compiles_to_one_graph_for_any_batch(compiler, backend):
    def loss(given):
        sigma = FactorCovariance(given["loadings"], given["factors"], given["specific"])
        limits = {"benchmark": given["benchmark"], "max_weight": 0.3, "backend": backend}
        return loss_of(robust_weights(given["mu_hat"], given["xi"], sigma, 1e-5, **limits))

    compiled = torch.compile(loss, backend=compiler, fullgraph=ONE_GRAPH)
    for rows in (3, 5):
        desk = mandates.desk(12, 2, rows)
        values = dict(
            zip(("loadings", "factors", "specific"), vars(desk["sigma"]).values(), strict=True)
        )
        values |= {name: desk[name] for name in ("mu_hat", "xi", "benchmark")}
        values = {name: torch.tensor(each) for name, each in values.items()}
        torch.testing.assert_close(by_autograd(compiled, values), by_autograd(loss, values))
