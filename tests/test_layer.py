import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffxi
from diffxi import DiffxiError, Exposures, FactorCovariance, RobustLayer, robust_weights, solve
from diffxi.checking.cases import desk
from diffxi.errors import InputError
from diffxi.layer import PreparedLayer, minimum_variance
from tests.solvers import cases, mandates
from tests.solvers.test_mandates import parts_of

MU, SIGMA = cases.market(5)
CAP = cases.usual_cap(SIGMA)
MU_HAT = cases.estimates(MU, SIGMA, 4)
XI = 3e-4 * np.arange(1, 6)
NAMES = list("ABCDE")


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"mu_hat": changed(MU_HAT, (2, 1), np.nan)}, r"mu_hat holds NaN at index \(2, 1\)"),
        ({"xi": changed(XI, 3, np.inf)}, "xi holds infinity at index 3"),
        ({"xi": changed(XI, 1, -1e-9)}, "xi is negative at index 1"),
        ({"sigma": changed(SIGMA, (0, 0), np.nan)}, "sigma holds NaN"),
        ({"sigma": changed(SIGMA, (0, 0), 1e-6)}, "not positive semidefinite"),
        ({"sigma": np.tril(SIGMA)}, "not symmetric"),
        ({"sigma": SIGMA[:4]}, "square"),
        ({"mu_hat": MU_HAT[:, :4]}, "sigma has 5 assets"),
        ({"xi": XI[:3]}, "there are 5 assets"),
        ({"xi": np.tile(XI, (3, 1))}, "do not broadcast"),
        ({"max_variance": np.nan}, "max_variance holds NaN"),
        ({"max_variance": -1.0}, "least variance attainable"),
        ({"mu_hat": "text"}, "must be a tensor"),
        ({"max_weight": 0.1}, "sum to 0.5"),
        ({"min_weight": 0.3}, "sum to 1.5"),
        ({"min_weight": 0.2, "max_weight": [1, 1, 0.1, 1, 1]}, "above max_weight at index 2"),
        ({"backend": "fortran"}, "Unknown backend"),
        ({"backend": "numba", "constraints": lambda x: []}, "cvxpylayers"),
        ({"xi": torch.ones(1).expand(10**5, 1, 5), "mu_hat": np.zeros((10**4, 5))}, "limit"),
    ],
)
def test_bad_input_names_its_cause(fault, cause):
    inputs = {"mu_hat": MU_HAT, "xi": XI, "sigma": SIGMA, "max_variance": CAP}
    with pytest.raises(DiffxiError, match=cause):
        robust_weights(**inputs | fault)


def test_labelled_inputs_are_matched_by_name():
    sigma, xi = pd.DataFrame(SIGMA, NAMES, NAMES), pd.Series(XI, NAMES)
    mu_hat = pd.DataFrame(MU_HAT, columns=NAMES)
    expected = robust_weights(MU_HAT, XI, SIGMA, CAP)
    assert torch.equal(robust_weights(mu_hat, xi[::-1], sigma.iloc[::-1], CAP), expected)
    layer = RobustLayer(sigma, CAP, xi[::-1])
    torch.testing.assert_close(layer(mu_hat[NAMES[::-1]]), expected.flip(-1))
    with pytest.raises(DiffxiError, match="lacks 'E' and it has the unknown 'F'"):
        robust_weights(mu_hat, xi.rename({"E": "F"}), sigma, CAP)


def test_gradcheck_in_every_argument():
    def weights(mu_hat, log_xi, factor, cap):
        return robust_weights(mu_hat / 100, log_xi.exp(), factor @ factor.T / 1e4, cap / 1e3)

    inputs = 100 * MU_HAT, np.log(XI), 100 * np.linalg.cholesky(SIGMA), 900 * CAP
    assert torch.autograd.gradcheck(
        weights, cases.tensors(*inputs, grad=True), atol=1e-7, rtol=1e-5
    )


def test_the_layer_differentiates_in_log_xi():
    layer = RobustLayer(SIGMA, CAP, XI)
    (xi,) = cases.tensors(XI, grad=True)
    layer(MU_HAT)[:, 0].sum().backward()
    robust_weights(MU_HAT, xi, SIGMA, CAP)[:, 0].sum().backward()
    assert [name for name, _ in layer.named_parameters()] == ["log_xi"]
    torch.testing.assert_close(layer.log_xi.grad, xi.grad * xi.detach())


def test_the_layer_refuses_zero_xi_and_an_infeasible_cap():
    with pytest.raises(DiffxiError, match="must be positive"):
        RobustLayer(SIGMA, CAP, 0.0)
    with pytest.raises(DiffxiError, match="infeasible"):
        RobustLayer(SIGMA, CAP / 10, XI)


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_the_layer_survives_copying_and_storing(backend):
    layer = RobustLayer(SIGMA, CAP, XI, backend=backend, max_weight=0.4)
    expected = layer(MU_HAT)
    other = RobustLayer(2 * SIGMA, 1.0, 1.0, backend=backend)
    other(MU_HAT)
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(MU_HAT), expected, atol=1e-9, rtol=0)
    single = layer.to(torch.float32)(torch.tensor(MU_HAT, dtype=torch.float32))
    torch.testing.assert_close(single, expected.float(), atol=1e-4, rtol=0)


def test_threads_and_joblib_workers_agree_with_one_caller():
    batches = [cases.estimates(MU, SIGMA, 2000, seed) for seed in range(4)]
    expected = [robust_weights(batch, XI, SIGMA, CAP) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda batch: robust_weights(batch, XI, SIGMA, CAP), batches))
    jobs = [joblib.delayed(robust_weights)(batch, XI, SIGMA, CAP) for batch in batches]
    for results in (threaded, joblib.Parallel(2)(jobs)):
        assert all(map(torch.equal, results, expected))


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.integers(2, 9))
    mu, sigma = cases.market(n, rng.integers(2**32))
    xi = 10 ** draw(st.floats(-6, -1)) * rng.lognormal(0, 1, n)
    cap = sigma.mean() * draw(st.floats(1.01, 2))
    upper = draw(st.floats(1.2 / n, 1.5))
    return cases.estimates(mu, sigma, 3, rng.integers(2**32)), xi, sigma, cap, upper


def solved(mu_hat, xi, sigma, cap, upper, backend="auto"):
    return robust_weights(mu_hat, xi, sigma, cap, max_weight=upper, backend=backend).numpy()


@given(problems(), st.randoms(use_true_random=False))
def test_permuting_assets_permutes_weights(problem, random):
    mu_hat, xi, sigma, *rest = problem
    order = random.sample(range(len(xi)), len(xi))
    permuted = solved(mu_hat[:, order], xi[order], sigma[np.ix_(order, order)], *rest)
    assert permuted == pytest.approx(solved(*problem)[:, order], abs=1e-8)


@given(problems(), st.floats(-5, 5), st.floats(-6, 6), st.floats(-6, 6))
def test_shifting_estimates_or_rescaling_units_changes_nothing(problem, shift, size, risk):
    mu_hat, xi, sigma, cap, upper = problem
    size, risk = 10**size, 10**risk
    rescaled = solved((mu_hat + shift) * size, xi * size**2, sigma * risk, cap * risk, upper)
    assert rescaled == pytest.approx(solved(*problem), abs=1e-8)


@settings(max_examples=25)
@given(problems())
def test_the_three_backends_agree(problem):
    for backend in ("torch", "cvxpylayers"):
        assert solved(*problem, backend) == pytest.approx(solved(*problem), abs=1e-6)


DESK = mandates.desk(12, 2, 3)


def test_a_layer_takes_any_term_when_it_is_made_or_on_a_call():
    expected = robust_weights(**DESK)
    by_row = {name: DESK[name] for name in ("mu_hat", "holdings")}
    lasting = {name: each for name, each in DESK.items() if name not in by_row}
    layer = RobustLayer(**lasting)
    for twin in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(**by_row), expected)
    torch.testing.assert_close(RobustLayer()(**DESK), expected)
    torch.testing.assert_close(RobustLayer(np.eye(12), 1.0, 1.0)(**DESK), expected)
    changes = {"exposures": None, "cost": 0.0, "sigma": 2 * mandates.dense(DESK["sigma"])}
    torch.testing.assert_close(layer(**by_row | changes), robust_weights(**DESK | changes))
    torch.testing.assert_close(layer(**by_row), expected)


def test_a_layer_learns_a_term_that_is_a_parameter():
    cost = torch.nn.Parameter(torch.tensor(0.001))
    layer = RobustLayer(**{name: DESK[name] for name in DESK.keys() - {"mu_hat"}} | {"cost": cost})
    (layer(DESK["mu_hat"]) - torch.tensor(DESK["holdings"])).abs().sum().backward()
    assert {name for name, _ in layer.named_parameters()} == {"cost", "log_xi"}
    assert cost.grad < 0


def test_a_layer_sees_its_covariance_change_in_place():
    layer = RobustLayer(SIGMA, CAP, XI)
    layer(MU_HAT)
    layer.sigma.mul_(1.1)
    torch.testing.assert_close(layer(MU_HAT), robust_weights(MU_HAT, XI, 1.1 * SIGMA, CAP))


def test_a_layer_s_state_has_the_keys_that_users_have_stored():
    layer = RobustLayer(SIGMA, CAP, XI, max_weight=0.4)
    state = layer.state_dict()
    assert set(state) == {"log_xi", "sigma", "max_variance", "min_weight", "max_weight"}


@pytest.mark.parametrize("backend", cases.BACKENDS)
@pytest.mark.parametrize(
    "terms", [DESK, {"mu_hat": MU_HAT, "xi": XI, "sigma": SIGMA, "max_variance": SIGMA.mean()}]
)
def test_an_input_changed_in_place_never_gives_a_wrong_gradient(backend, terms):
    parts, assembled = parts_of(terms)

    def gradient(changed_name=None):
        given = dict(zip(parts, cases.tensors(*parts.values()), strict=True))
        mu_hat = given["mu_hat"].requires_grad_()
        given["mu_hat"] = mu_hat.clone()
        loss = robust_weights(**assembled(given), backend=backend)[:, 0].sum()
        if changed_name:
            given[changed_name].mul_(1.5)
        return torch.autograd.grad(loss, mu_hat)

    expected = gradient()
    for name in parts:
        try:
            torch.testing.assert_close(gradient(name), expected)
        except RuntimeError as error:
            assert "modified by an inplace operation" in str(error)  # noqa: PT017 (either will do)


def test_every_term_is_matched_by_name():
    assets, factors = [f"asset {i}" for i in range(12)], ["market", "value"]
    loadings, covariance, specific = vars(DESK["sigma"]).values()
    limits, sectors = DESK["exposures"], [f"sector {i}" for i in range(11)]
    labelled = {
        name: pd.Series(DESK[name], assets)[::-1]
        for name in ("xi", "benchmark", "min_weight", "max_weight")
    }
    labelled |= {
        "mu_hat": pd.DataFrame(DESK["mu_hat"], columns=assets),
        "holdings": pd.DataFrame(DESK["holdings"], columns=assets).iloc[:, ::-1],
        "sigma": FactorCovariance(
            pd.DataFrame(loadings, assets, factors)[::-1],
            pd.DataFrame(covariance, factors, factors).iloc[::-1, ::-1],
            pd.Series(specific, assets).sort_values(),
        ),
        "exposures": Exposures(
            pd.DataFrame(limits.matrix, sectors, assets).iloc[:, ::-1],
            pd.Series(limits.lower, sectors)[::-1],
            pd.Series(limits.upper, sectors).sort_values(),
        ),
    }
    torch.testing.assert_close(robust_weights(**DESK | labelled), robust_weights(**DESK))
    expected = mandates.dense(DESK["sigma"])[::-1, ::-1].copy()
    torch.testing.assert_close(labelled["sigma"].dense(), torch.tensor(expected))


def test_a_factor_covariance_acts_as_its_matrix():
    sigma, matrix, x = DESK["sigma"], mandates.dense(DESK["sigma"]), DESK["holdings"]
    assert sigma.times(x).numpy() == pytest.approx(x @ matrix)
    assert sigma.variance(x).numpy() == pytest.approx(cases.variance(x, matrix))
    assert sigma.diagonal().numpy() == pytest.approx(matrix.diagonal())


def factors_with(**parts):
    return {"sigma": FactorCovariance(**vars(DESK["sigma"]) | parts)}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"holdings": None}, "cost applies to trades, so it needs holdings"),
        ({"cost": -0.001}, "cost is negative"),
        ({"max_turnover": -1.0}, "max_turnover is negative"),
        ({"benchmark": changed(DESK["benchmark"], 4, np.nan)}, "benchmark holds NaN at index 4"),
        ({"benchmark": np.ones(5)}, "there are 12 assets"),
        ({"min_weight": np.inf}, "min_weight holds infinity"),
        ({"budget": 2.0}, "cannot sum to the budget of 2"),
        ({"budget": torch.ones((), requires_grad=True)}, "budget must be constant"),
        ({"exposures": np.ones((1, 12))}, r"must be a diffxi\.Exposures"),
        ({"exposures": Exposures(np.ones((2, 12)), [0, 0, 0])}, "there are 2 exposures"),
        ({"exposures": Exposures(np.ones((2, 12)), names=["one"])}, "has 1 names"),
        ({"on_infeasible": "ignore"}, "'raise' or 'nearest'"),
        ({"warm_start": DESK["holdings"]}, "must be a Solution"),
        ({"full_xi": True, "xi": np.eye(12)}, "use a diagonal"),
        (factors_with(factor_covariance=np.eye(3)), "there are 2 factors"),
        (factors_with(factor_covariance=-np.eye(2)), "factor_covariance is not positive semi"),
        (factors_with(specific_variance=-1.0), "specific_variance is negative"),
        (factors_with(loadings=np.ones(12)), r"must be \(\.\.\., n, k\)"),
    ],
)
def test_a_bad_term_names_its_cause(fault, cause):
    with pytest.raises(DiffxiError, match=cause):
        robust_weights(**DESK | fault)


def test_a_warm_start_of_another_shape_and_an_unknown_term_are_refused():
    with pytest.raises(DiffxiError, match="Start from a solve of the same shape"):
        robust_weights(**DESK, warm_start=solve(MU_HAT, XI, SIGMA, CAP))
    with pytest.raises(DiffxiError, match="no term 'turnover'"):
        solve(**DESK, turnover=0.1)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't allocate memory: you tried")])
def test_running_out_of_memory_comes_with_a_remedy(error, monkeypatch):
    def refuse(*_):
        raise error

    monkeypatch.setattr(torch.linalg, "cholesky_ex", refuse)
    with pytest.raises(DiffxiError, match=r"not enough memory.*FactorCovariance"):
        robust_weights(MU_HAT, XI, 1.234 * SIGMA, 1.0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_loosens_no_limit(dtype):
    mu_hat, sigma = (torch.tensor(each).to(dtype) for each in (MU_HAT, SIGMA))
    for covariance in (SIGMA, sigma):
        with pytest.raises(DiffxiError, match=r"sum to 0\.99"):
            robust_weights(mu_hat, XI, covariance, CAP, max_weight=0.198)
    x = robust_weights(mu_hat, XI, SIGMA, CAP, benchmark=0.198)
    assert x.sum(-1).numpy() == pytest.approx(1, abs=1e-10)


def test_unlabelled_specific_variances_and_labelled_weights_follow_the_loadings():
    assets, (loadings, factors, specific) = list("abcdefghijkl"), vars(DESK["sigma"]).values()
    sigma = FactorCovariance(pd.DataFrame(loadings, assets), factors, specific)
    mu_hat, x = pd.Series(DESK["mu_hat"][0], assets), pd.Series(DESK["benchmark"], assets)
    forward, reverse = (robust_weights(each, 1e-5, sigma, 0.01) for each in (mu_hat, mu_hat[::-1]))
    torch.testing.assert_close(reverse.flip(-1), forward)
    assert sigma.variance(x[::-1]) == pytest.approx(x @ mandates.dense(DESK["sigma"]) @ x)


def test_a_layer_refuses_an_unlabelled_term_whose_order_is_in_doubt():
    layer = RobustLayer(pd.DataFrame(SIGMA, NAMES, NAMES), CAP, XI)
    with pytest.raises(DiffxiError, match="holdings has no labels"):
        layer(pd.Series(MU, NAMES)[::-1], holdings=np.eye(5)[0], cost=0.001)


def test_a_layers_state_holds_an_unusual_budget():
    layer = RobustLayer(SIGMA, CAP, XI, budget=0.8)
    layer.load_state_dict(RobustLayer(SIGMA, CAP, XI, budget=0.5).state_dict())
    assert layer(MU).sum().item() == pytest.approx(0.5)


def test_a_layers_covariance_may_change_before_the_backward_pass():
    layer, twin = RobustLayer(SIGMA, CAP, XI), RobustLayer(SIGMA, CAP, XI)
    loss = layer(MU_HAT)[:, 0].sum()
    layer.sigma.mul_(1.1)
    (loss + twin(MU_HAT)[:, 0].sum()).backward()
    torch.testing.assert_close(layer.log_xi.grad, twin.log_xi.grad)


def test_none_takes_a_bound_away():
    layer = RobustLayer(SIGMA, CAP, XI, max_weight=0.25)
    expected = robust_weights(MU_HAT, XI, SIGMA, CAP, min_weight=-np.inf)
    torch.testing.assert_close(layer(MU_HAT, min_weight=None, max_weight=None), expected)


def test_an_empty_batch_of_covariances_has_empty_gradients():
    inputs = cases.tensors(XI[None][:0], SIGMA[None][:0], grad=True)
    found = torch.autograd.grad(robust_weights(MU, *inputs, CAP).sum(), inputs)
    assert [each.shape for each in found] == [(0, 5), (0, 5, 5)]


def test_a_covariance_changed_in_place_between_calls_is_read_afresh():
    sigma = torch.tensor(SIGMA)
    robust_weights(MU_HAT, XI, sigma, CAP)
    sigma.mul_(1.1)
    expected = [cases.reference(row, XI, 1.1 * SIGMA, CAP) for row in MU_HAT]
    assert robust_weights(MU_HAT, XI, sigma, CAP).numpy() == pytest.approx(
        np.array(expected), abs=1e-6
    )


def test_a_float32_batch_that_is_too_large_is_refused_before_it_is_widened(monkeypatch):
    monkeypatch.setattr(diffxi.problem.tensors, "moved", lambda *_: pytest.fail("it was copied"))
    for function in (diffxi.robust_weights, diffxi.solve):
        with pytest.raises(InputError, match="Split the batch"):
            function(torch.zeros(1, 3).expand(200_000_000, 3), 1e-4, torch.eye(3), 1.0)


def test_a_term_whose_memory_moves_before_the_backward_pass_is_still_read_right():
    def gradient(disturb):
        terms = desk(20, 2, 4)
        x = diffxi.robust_weights(**terms | {"xi": (xi := terms["xi"].requires_grad_())})
        litter = [disturb(terms[name]) for name in ("mu_hat", "holdings", "benchmark")]
        litter += [torch.full_like(terms[name], 7.0) for name in ("mu_hat", "benchmark") * 9]
        return torch.autograd.grad(x[:, 0].sum(), xi)[0]

    expected = gradient(lambda _: None)
    assert torch.equal(gradient(torch.Tensor.share_memory_), expected)
    assert torch.equal(gradient(lambda each: setattr(each, "data", each * 2)), expected)


def test_the_minimum_variance_follows_sigmas_labels():
    sigma = pd.DataFrame(np.diag([1.0, 2, 4]), list("abc"), list("abc"))
    found = minimum_variance(sigma, max_weight=pd.Series(0.9, list("cba")))
    assert found.tolist() == pytest.approx([4 / 7, 2 / 7, 1 / 7])


def test_a_prepared_layer_refuses_a_bad_sigma_every_time():
    sigma = np.stack([np.eye(2), -np.eye(2)])
    layer = PreparedLayer(sigma)
    assert [layer.solution([1.0, 0], 1.0, 1.0).solved.tolist() for _ in range(2)] == [
        [True, False]
    ] * 2
