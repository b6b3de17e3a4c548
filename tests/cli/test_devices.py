"""`diffxi compile` and `diffxi check`."""

import pytest
import torch

from diffxi.checking import report
from diffxi.solvers.compiled import KernelSolver


def test_compile_writes_each_kernels_ptx_without_a_gpu(cli, tmp_path):
    assert cli("compile", "--arch", "sm_90", "--out", "ptx").code == 0
    written = {path.name: path.read_text() for path in (tmp_path / "ptx").glob("*.ptx")}
    assert set(written) == {f"{unit}.sm_90.ptx" for unit in ("forward", "backward", "simplex")}
    assert all(".target sm_90" in text and ".entry" in text for text in written.values())
    assert not any(".extern" in text for text in written.values())


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_compile_needs_an_architecture_for_ptx_and_check_fails(cli):
    assert "this processor" in cli("compile").out
    assert "Add --arch" in cli("compile", "--out", "ptx").err
    ran = cli("check", "--device", "cuda")
    assert (ran.code, "finds no such device" in ran.err) == (2, True)


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(report, "ROWS", 4)
    monkeypatch.setattr(report, "SECONDS", 0)
    monkeypatch.setattr(report.cases, "CASES", dict([next(iter(report.cases.CASES.items()))]))
    monkeypatch.setattr(report, "TIMED", {"Small": (report.TIMED["Paper, 11 assets"][0], (8,), ())})


def test_check_compares_and_then_times(cli, brief):
    ran = cli("check")
    assert ran.code == 0, ran.err
    assert ran.out.count(" agree\n") == 2
    assert ran.out.index("cvxpylayers on cpu") < ran.out.index("Small")


def test_check_fails_on_a_wrong_gradient(cli, brief, monkeypatch):
    def spoiled(*given, adjoint=KernelSolver.simplex_adjoint):
        found = adjoint(*given)
        return found._replace(in_xi=1.001 * found.in_xi)

    monkeypatch.setattr(KernelSolver, "simplex_adjoint", spoiled)
    ran = cli("check")
    assert (ran.code, ran.out.count("DIFFER"), "Small" in ran.out) == (1, 2, False)
