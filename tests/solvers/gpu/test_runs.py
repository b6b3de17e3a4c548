"""Whole commands on the stand-in device, against the same on the CPU."""

import threading

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.checking import cases, report
from diffxi.solvers.cuda_backend import trial
from tests.solvers.gpu.driver import LAUNCH_FAILED
from tests.solvers.gpu.stand_in import counts
from tests.support import monthly

DESK = {"benchmark": "equal", "max_turnover": 0.3, "cost_bps": 10, "cost_aversion": 1.0}
DESK |= {"window": 12, "steps": 2, "cross_check": "never"}


def test_the_papers_command_gives_the_cpus_result(gpu, cli, real_data):
    for device in ("cpu", "cuda"):
        flags = "--trials", "simulated", "--steps", 3, "--batch-size", 128, "--held-out-trials", 200
        ran = cli("train", "paper-sectors", *flags, "--device", device, "--out", device)
        assert ran.code == 0, ran.err
    assert "cuda against cvxpylayers" in ran.err
    assert sum(name == "adjoint_rows" for name, *_ in gpu.launches) >= 3
    np.testing.assert_allclose(diffxi.load("cuda").xi, diffxi.load("cpu").xi, rtol=1e-8)


def test_historical_training(gpu):
    returns = monthly(periods=20)
    on_cpu = diffxi.fit(returns, device="cpu", **DESK)
    on_gpu = diffxi.fit(returns, device="cuda", backend="cuda", **DESK)
    assert {name for name, *_ in gpu.launches} == {"solve_rows", "adjoint_rows"}
    np.testing.assert_allclose(on_gpu.xi, on_cpu.xi, rtol=1e-7)


@pytest.mark.parametrize("backend", ["auto", pytest.param("cuda", marks=pytest.mark.slow)])
def test_a_backtest(gpu, backend):
    given = DESK | {"returns": monthly(periods=22), "history": 19}
    on_cpu = diffxi.backtest(device="cpu", **given)
    on_gpu = diffxi.backtest(device="cuda", backend=backend, **given)
    assert bool(gpu.launches) == (backend == "cuda")
    pd.testing.assert_frame_equal(on_gpu.returns, on_cpu.returns, atol=1e-9, rtol=0)


def test_refits_share_their_launches_and_their_waits(gpu):
    given = DESK | {"returns": monthly(periods=48), "history": 40, "refit_every": 2}
    on_cpu = diffxi.backtest(device="cpu", **given)
    counts.clear()
    on_gpu = diffxi.backtest(device="cuda", **given)
    pd.testing.assert_frame_equal(on_gpu.returns, on_cpu.returns, atol=1e-9, rtol=0)
    assert gpu.jobs == [4] * 4  # four refits, and two steps of two passes
    assert counts["waits"] == 4
    assert counts["launches"] < 20


def test_a_fault_of_the_device_reaches_the_caller_and_leaves_no_thread(gpu):
    gpu.errors["cuLaunchKernel"], threads = LAUNCH_FAILED, threading.active_count()
    with pytest.raises(diffxi.DiffxiError, match="LAUNCH_FAILED"):
        diffxi.backtest(monthly(periods=48), history=40, refit_every=2, device="cuda", **DESK)
    assert threading.active_count() == threads


@pytest.mark.slow
def test_check_runs_on_the_kernels(gpu, cli, monkeypatch):
    monkeypatch.setattr(trial, "verdict", lambda *_, **__: trial.PASSED)
    monkeypatch.setattr(report, "ROWS", 3)
    monkeypatch.setattr(report, "TIMED", {"Small": (report.TIMED["Paper, 11 assets"][0], (), (8,))})
    monkeypatch.setattr(report, "BACKTEST", {"assets": 10, "months": 36})
    ran = cli("check", "--device", "cuda")
    assert "A whole backtest" in ran.out
    assert ran.code == 0, ran.err
    assert ran.out.count(" agree\n") == 2 * len(cases.CASES)  # with numba, and with cvxpylayers
    assert ("Small" in ran.out, "Stand-in" in ran.out) == (True, True)
    assert gpu.launches
