"""What a call asks of the device and of its driver."""

import inspect

import pytest
import torch

from diffxi import RobustLayer, robust_weights
from diffxi.checking import agreement, cases
from diffxi.checking.agreement import Entrant
from diffxi.errors import InputError, SolverError
from diffxi.solvers import backends, memory
from diffxi.solvers.cuda_backend import solver
from diffxi.solvers.memory import MEMORY_VARIABLE
from tests.solvers.gpu import stand_in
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


@pytest.mark.parametrize("rows", [63, 64])
def test_auto_leaves_a_small_batch_to_the_cpu(gpu, rows):
    terms = cases.paper(5, rows)
    mu_hat = terms["mu_hat"].float().to(DEVICE).requires_grad_()
    x = robust_weights(mu_hat, 1e-4, terms["sigma"].float(), terms["max_variance"])
    x[:, 0].sum().backward()
    assert (x.device, x.dtype, mu_hat.grad.device) == (DEVICE, torch.float32, DEVICE)
    assert bool(gpu.launches) == (rows >= solver.fewest_rows(5, DEVICE) == 64)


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


def test_the_threshold_follows_the_problem_and_the_device(gpu, monkeypatch):
    few, many = (solver.fewest_rows(assets, DEVICE) for assets in (50, 3000))
    monkeypatch.setattr(stand_in.PROPERTIES, "minor", 9)  # a gaming card
    assert many < few < solver.fewest_rows(50, DEVICE)


def test_long_work_is_cut_into_launches_with_the_same_result(gpu, monkeypatch):
    def results():
        kernels = Entrant(backends.CUDA, DEVICE)
        batches = (agreement.both_passes(kernels, x) for x in (cases.paper(4, 100), desk))
        return [agreement.walked(kernels, desk), *(x for each in batches for x in each.gradients)]

    desk = cases.desk(12, 2, 5)
    whole, launches = results(), len(gpu.launches)
    monkeypatch.setattr(solver.CudaSolver, "most_work", 1)
    torch.testing.assert_close(results(), whole, atol=1e-10, rtol=1e-8)
    assert len(gpu.launches) > 2 * launches + 5


def test_the_budget_is_a_share_of_the_free_memory_and_a_full_gpu_has_none(monkeypatch):
    def full(_):
        raise RuntimeError("CUDA error: out of memory")

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (41 * 2**30, 80 * 2**30))
    assert memory.working_memory(torch.device("cuda", 90)) == 10 * 2**30
    monkeypatch.setattr(torch.cuda, "mem_get_info", full)
    assert memory.spare_memory(torch.device("cuda", 91)) == 0


def test_the_operators_are_kept_out_of_cuda_graphs():
    if "tags" not in inspect.signature(torch.library.custom_op).parameters:
        pytest.skip("this release of torch takes no tags")
    for operator in (torch.ops.diffxi.solve, torch.ops.diffxi.differentiate):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
