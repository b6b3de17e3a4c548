"""The kernels' trial in another process, and what serves when it fails."""

import sys
import uuid

import pytest
import torch

from diffxi import robust_weights
from diffxi.checking import cases
from diffxi.solvers.compiler import builds
from diffxi.solvers.cuda_backend import trial
from tests.solvers.gpu import driver, stand_in
from tests.solvers.gpu.stand_in import DEVICE

ON_THE_EMULATOR = """
import ctypes, sys
from diffxi.checking.__main__ import fault_on
from tests.solvers.gpu import driver, stand_in

ctypes.c_int.in_dll(driver.emulator(), "ignores_barriers").value = {}
with stand_in.gpu():
    sys.exit(fault_on(stand_in.DEVICE, rows=2))
"""
TERMS = cases.paper(5, 2)


@pytest.fixture
def untried(gpu, monkeypatch):
    """Sets the trial's program, for a model of GPU that the cache has never seen."""
    monkeypatch.setattr(stand_in.PROPERTIES, "name", uuid.uuid4().hex)
    trial.verdicts.clear()
    name = trial._file_name(DEVICE)
    yield lambda code: monkeypatch.setattr(trial, "COMMAND", [sys.executable, "-c", code])
    for folder in builds.folders():
        (folder / name).unlink(missing_ok=True)


def used_the_kernels(gpu):
    """In a new process, as it were. Whichever backend serves, the weights must be right."""
    trial.verdicts.clear(), gpu.launches.clear()
    x = robust_weights(**TERMS | {"mu_hat": TERMS["mu_hat"].to(DEVICE)}, backend="cuda")
    assert x.device == DEVICE
    torch.testing.assert_close(x.cpu(), robust_weights(**TERMS), atol=1e-9, rtol=0)
    return bool(gpu.launches)


def test_a_pass_is_remembered_until_the_driver_changes(gpu, untried, monkeypatch):
    untried(ON_THE_EMULATOR.format(0))
    assert used_the_kernels(gpu)
    untried("raise SystemExit(1)")
    assert used_the_kernels(gpu)
    name = trial._file_name(DEVICE)
    monkeypatch.setattr(driver, "VERSION", driver.VERSION + 10)
    assert trial._file_name(DEVICE) != name


def test_a_missing_barrier_is_caught(gpu, untried, caplog):
    untried(ON_THE_EMULATOR.format(1))
    assert not used_the_kernels(gpu)
    assert "the torch backend serves" in caplog.text
    assert any(each in caplog.text for each in ("LAUNCH_FAILED", "differ", "status -11"))


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("import os; os.abort()", "the status -6"),
        ("import time; time.sleep(60)", "did not end within 1 seconds"),
        ("raise SystemExit('They differ.')", "They differ."),
    ],
)
def test_a_failure_is_explained_and_remembered_until_it_is_tried_afresh(
    gpu, untried, monkeypatch, caplog, code, reason
):
    monkeypatch.setattr(trial, "TIME_LIMIT", 1 if "sleep" in code else 60)
    untried(code)
    assert trial.verdict(DEVICE)
    monkeypatch.setattr(trial, "TIME_LIMIT", 60)
    untried("pass")
    assert not used_the_kernels(gpu)
    assert reason in caplog.text
    assert trial.verdict(DEVICE, afresh=True) == trial.PASSED
    assert used_the_kernels(gpu)


def test_missing_bindings_are_named_and_not_held_against_the_gpu(gpu, untried, caplog):
    untried("pass")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cuda.bindings", None)
        assert not used_the_kernels(gpu)
    assert 'pip install "cuda-bindings' in caplog.text
    assert used_the_kernels(gpu)


def test_check_fails_with_the_trial(untried, cli):
    untried("raise SystemExit('They differ.')")
    ran = cli("check", "--device", "cuda")
    assert ran.code == 1
    assert "They differ." in ran.err
