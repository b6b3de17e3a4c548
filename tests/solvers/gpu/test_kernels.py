"""The CUDA kernels on an emulated warp, against the CPU's, and as PTX."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import torch

from diffxi import Status, robust_weights, solve
from diffxi.checking import cases as checked
from diffxi.checking.__main__ import fault_on
from diffxi.problem import Route
from diffxi.solvers.compiler import builds
from diffxi.solvers.cuda_backend import solver
from diffxi.solvers.prepared_layer import PreparedLayer
from tests.solvers import cases, mandates
from tests.solvers.gpu.stand_in import DEVICE
from tests.solvers.test_mandates import parts_of


def assert_matches_the_cpu(terms, gpu):
    (parts, assembled), results = parts_of(terms), []
    upstream = torch.tensor(np.random.default_rng(0).normal(size=terms["mu_hat"].shape))
    for backend, device in (("numba", "cpu"), ("cuda", DEVICE)):
        leaves = {name: torch.tensor(x).to(device).requires_grad_() for name, x in parts.items()}
        found = solve(**assembled(leaves), backend=backend)
        gradients = torch.autograd.grad(found.weights, list(leaves.values()), upstream.to(device))
        results.append([each.detach().cpu() for each in (found.route, found.weights, *gradients)])
    (routes, weights, *gradients), expected = results[1], results[0]
    assert {name for name, *_ in gpu.launches} >= {"adjoint_rows"}
    assert (routes < Route.RECOVERY).all()
    assert (weights - expected[1]).abs().max() < 1e-10
    for name, ours, theirs in zip(parts, gradients, expected[2:], strict=True):
        assert (ours - theirs).abs().max() <= 1e-8 * max(theirs.abs().max(), 1), name


@pytest.mark.parametrize("with_costs", [False, True])
@pytest.mark.parametrize("seed", cases.seeds(5, 150))
def test_random_mandates(gpu, seed, with_costs):
    rng = np.random.default_rng(seed)
    terms = mandates.random_mandate(rng, 3, (5, 12, 32, 40, 70), True, 12)
    assert_matches_the_cpu(mandates.with_costs(rng, terms, True) if with_costs else terms, gpu)


@pytest.mark.parametrize("seed", cases.seeds(4, 60))
def test_random_rows_with_every_edge_reach_the_cpus_objective(gpu, seed):
    rng = np.random.default_rng(seed)
    terms = mandates.random_mandate(rng, 8)
    terms = mandates.with_costs(rng, terms) if seed % 2 else terms
    on_device = terms | {"mu_hat": torch.tensor(terms["mu_hat"]).to(DEVICE)}
    x = robust_weights(**on_device, backend="cuda").cpu().numpy()
    assert mandates.breach(x, terms).max() < 1e-8
    best = mandates.objective(robust_weights(**terms).numpy(), terms)
    assert mandates.objective(x, terms) == pytest.approx(best, abs=1e-10)


@pytest.mark.parametrize(("assets", "rows"), [(3, 1), (11, 70), (33, 33)])
def test_the_papers_problem(gpu, assets, rows):
    mu, sigma = cases.market(assets)
    terms = {"mu_hat": cases.estimates(mu, sigma, rows), "xi": np.full(assets, 2e-4)}
    assert_matches_the_cpu(terms | {"sigma": sigma, "max_variance": 1.1 * sigma.mean()}, gpu)
    assert "solve_without_cap" in {name for name, *_ in gpu.launches}


@pytest.mark.slow
def test_wide_supports_and_a_large_desk(gpu):
    mu, sigma = cases.market(200)
    terms = {"mu_hat": cases.estimates(mu, sigma, 4), "xi": np.full(200, 0.02), "sigma": sigma}
    assert_matches_the_cpu(terms | {"max_variance": 0.6 * sigma.mean()}, gpu)
    assert_matches_the_cpu(mandates.desk(500, 20, 2), gpu)


def test_the_trials_own_cases_pass(gpu):
    assert fault_on(DEVICE, rows=2) is None


def test_a_bad_row_is_found_on_the_device_and_an_infeasible_one_is_named(gpu):
    terms = checked.desk(20, 2, 3) | {"max_turnover": torch.tensor([2, 2, 1e-3]).double()}
    terms["mu_hat"][1, 3] = torch.nan
    found = solve(**terms | {"mu_hat": terms["mu_hat"].to(DEVICE)}, backend="cuda")
    assert found.status.tolist()[1:] == [Status.INVALID, Status.INFEASIBLE]
    assert "max_turnover" in found.reason(2)
    assert (found.weights[0].cpu() - solve(**terms).weights[0]).abs().max() < 1e-10


def test_a_cap_at_the_least_variance_is_pinned_as_on_the_cpu(gpu):
    terms = checked.paper(11, 4)
    terms["max_variance"] = float(PreparedLayer(terms["sigma"]).risk.least_variance)
    found = solve(**terms | {"mu_hat": terms["mu_hat"].to(DEVICE)}, backend="cuda")
    assert found.status.tolist() == [Status.PINNED] * 4
    assert (found.weights.cpu() - solve(**terms).weights).abs().max() < 1e-10


@pytest.mark.skipif(not shutil.which("ptxas"), reason="NVIDIA's assembler is not installed")
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize(
    "unit",
    [pytest.param(k, marks=[pytest.mark.slow] * (k != builds.SIMPLEX)) for k in builds.UNITS],
)
def test_the_ptx_assembles(unit, architecture, tmp_path):
    (tmp_path / "kernel.ptx").write_bytes(solver.ptx(unit, architecture))
    command = ["ptxas", f"-arch={architecture}", "--warning-as-error", "kernel.ptx"]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.parametrize("unit", builds.UNITS)
def test_every_conditional_branch_is_marked_uniform(unit):
    """The emulator fails any launch whose threads take a branch differently."""
    branches = re.findall(r"@!?%p\d+ (bra\S*)", solver.ptx(unit, "sm_90").decode())
    assert set(branches) == {"bra.uni"}
