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

from diffxi import DiffxiError, RobustLayer, robust_weights
from tests.solvers import cases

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
        ({"backend": "cuda"}, "Unknown backend"),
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
