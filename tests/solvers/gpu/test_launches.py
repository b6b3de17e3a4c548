"""What a call asks of the device and of its driver."""

import pytest
import torch

from diffxi import RobustLayer, robust_weights
from diffxi.checking import cases
from diffxi.errors import InputError, SolverError
from diffxi.size_limits import MEMORY_VARIABLE
from diffxi.solvers.cuda_backend import solver
from tests.solvers.gpu.driver import LAUNCH_FAILED
from tests.solvers.gpu.stand_in import DEVICE, STREAM, counts


def layer_of(terms, **options):
    by_row = {name: terms[name].to(DEVICE) for name in ("mu_hat", "holdings") if name in terms}
    own = {name: each for name, each in terms.items() if name not in by_row}
    return RobustLayer(**own | {"xi": own["xi"].to(DEVICE)}, **options), by_row


@pytest.mark.parametrize(
    ("terms", "kernels"),
    [
        (cases.paper(11, 40), ["solve_without_cap", "solve_on_cap", "adjoint_rows"]),
        (
            cases.paper(3, 2) | {"max_variance": 1.0},
            ["solve_without_cap", "solve_on_cap", "adjoint_rows"],
        ),
        (cases.desk(20, 2, 2), ["solve_rows", "adjoint_rows"]),
        (cases.dense_desk(12, 2), ["solve_rows", "adjoint_rows"]),
    ],
    ids=["paper", "slack", "factors", "dense"],
)
def test_both_passes_wait_once_on_torchs_stream(gpu, terms, kernels):
    layer, by_row = layer_of(terms, backend="cuda")
    upstream = torch.ones_like(by_row["mu_hat"])
    for _ in range(2):  # the first call checks Σ
        counts.clear(), gpu.launches.clear()
        layer(**by_row).backward(upstream)
    assert [(name, stream) for name, _, stream in gpu.launches] == [(k, STREAM) for k in kernels]
    assert counts["waits"] == 1
    assert counts["launches"] <= 25
    assert not gpu.contexts


@pytest.mark.parametrize(
    "terms", [cases.paper(11, 4), cases.dense_desk(12, 2) | {"max_variance": 1e-6}]
)
def test_a_sigma_that_changes_behind_torchs_back_is_checked_again(gpu, terms):
    layer, by_row = layer_of(terms, backend="cuda")
    before = layer(**by_row).detach().cpu()
    layer.sigma.held.mul_(1.05)
    expected = robust_weights(**terms | {"sigma": 1.05 * terms["sigma"]})
    assert (before - expected).abs().max() > 1e-4
    assert (layer(**by_row).detach().cpu() - expected).abs().max() < 1e-10
    layer.sigma.held[0, 0] = -1
    with pytest.raises(InputError, match="semidefinite"):
        layer(**by_row)


@pytest.mark.parametrize("rows", [solver.FEWEST_ROWS - 1, solver.FEWEST_ROWS])
def test_auto_leaves_a_small_batch_to_the_cpu(gpu, rows):
    terms = cases.paper(5, rows)
    mu_hat = terms["mu_hat"].float().to(DEVICE).requires_grad_()
    x = robust_weights(mu_hat, 1e-4, terms["sigma"].float(), terms["max_variance"])
    x[:, 0].sum().backward()
    assert (x.device, x.dtype, mu_hat.grad.device) == (DEVICE, torch.float32, DEVICE)
    assert bool(gpu.launches) == (rows >= solver.FEWEST_ROWS)


def test_warps_are_limited_by_the_rows_the_device_and_the_memory(gpu, monkeypatch):
    def warps(assets, rows):
        terms = cases.paper(assets, rows) | {"max_variance": 1.0}
        gpu.launches.clear()
        robust_weights(**terms | {"mu_hat": terms["mu_hat"].to(DEVICE)}, backend="cuda")
        return gpu.launches[0][1]

    assert [warps(70, 33), warps(70, 200)] == [2, 3]
    monkeypatch.setenv(MEMORY_VARIABLE, "1")
    assert warps(70, 200) == 1


def test_an_error_of_the_driver_is_raised_by_name(gpu):
    terms = cases.paper(5, 2)
    gpu.errors["cuLaunchKernel"] = LAUNCH_FAILED
    with pytest.raises(SolverError, match="cuLaunchKernel with CUDA_ERROR_LAUNCH_FAILED"):
        robust_weights(**terms | {"mu_hat": terms["mu_hat"].to(DEVICE)}, backend="cuda")
    assert not gpu.contexts


def test_the_cuda_backend_needs_a_cuda_device_by_the_first_call():
    layer = RobustLayer(torch.eye(2), 1.0, 1e-4, backend="cuda")
    with pytest.raises(InputError, match=r"on cpu.*--device cuda"):
        layer(torch.ones(2))


def test_a_gpu_gets_the_newest_ptx_that_it_can_run():
    found = map(solver.architecture_for, ["sm_70", "sm_86", "sm_90", "sm_120"])
    assert list(found) == ["sm_70", "sm_80", "sm_90", "sm_90"]
    for name in ("sm_61", "hopper"):
        with pytest.raises(InputError, match="sm_70 or later"):
            solver.architecture_for(name)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_a_real_gpu_passes_the_check(cli):
    assert cli("check", "--device", "cuda", "--no-timings").code == 0
