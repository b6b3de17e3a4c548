"""Choosing a device and joining ranks. CUDA and NCCL are stand-ins here."""

import tomllib

import pytest
import torch
import torch.distributed as dist
from torch.distributed.distributed_c10d import BackendConfig

import diffxi
from diffxi import DiffxiError
from diffxi.api import job, placement
from diffxi.paper import experiment
from diffxi.solvers.compiled import KernelSolver
from diffxi.solvers.prepared_layer import PreparedLayer
from diffxi.training import distributed
from tests.support import BRIEF, QUICK, torchrun

UNEQUAL_RANKS = """
import os, diffxi
from tests.support import BRIEF, monthly

rank = int(os.environ["RANK"])
jobs = (diffxi.fit, rank, 12), (diffxi.backtest, rank, 12), (diffxi.fit, 0, 12 + rank)
for job, seed, window in jobs:
    try:
        job(monthly(seed=seed), window=window, device="cpu", **BRIEF)
    except diffxi.DiffxiError as error:
        print(f"{error}\\n", end="", flush=True)
"""


def test_a_run_stores_the_device_that_was_chosen(tmp_path):
    diffxi.fit(out=tmp_path, device="auto", **QUICK)
    stored = tomllib.loads((tmp_path / "config.toml").read_text())
    assert stored["device"] in ("cpu", "cuda")
    whole = diffxi.load(tmp_path).xi
    (tmp_path / "xi.json").unlink()
    assert diffxi.fit(out=tmp_path, device="auto", resume=True).xi.equals(whole)


@pytest.mark.slow
def test_every_rank_refuses_when_their_data_or_settings_differ(tmp_path):
    (tmp_path / "script.py").write_text(UNEQUAL_RANKS)
    refusals = torchrun(tmp_path / "script.py").splitlines()
    assert len(refusals) == 6
    assert all("rank 1" in refusal for refusal in refusals)
    assert sum("data differ" in refusal for refusal in refusals) == 4
    assert sum("--window" in refusal for refusal in refusals) == 2


@pytest.fixture
def gpu(monkeypatch):
    """torch reports one GPU. The result lists the devices that were made current."""
    current = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    return current


@pytest.mark.parametrize("trials", ["simulated", "historical"])
@pytest.mark.parametrize(("seconds", "winner"), [((1, 2), "cpu"), ((2, 1), "cuda")])
def test_auto_takes_the_device_whose_steps_are_faster(
    gpu, returns, monkeypatch, trials, seconds, winner
):
    ends, clock, on_cpu = [], iter(seconds), {"device": None}

    def tensor_on_cpu(engine, values, make=job.Engine.tensor):
        return make(job.Engine(dtype=engine.dtype), values)

    monkeypatch.setattr(job.Engine, "tensor", tensor_on_cpu)
    monkeypatch.setattr(
        experiment, "PreparedLayer", lambda *a, **k: PreparedLayer(*a, **k | on_cpu)
    )

    def timed(prepare, seconds_a_fit=placement._seconds_a_fit):
        assert seconds_a_fit(prepare) > 0
        ends.append(prepare().finish())
        return next(clock)

    monkeypatch.setattr(placement, "_seconds_a_fit", timed)
    given = {"returns": returns[:40], "trials": trials, "batch_size": 8, "steps": 4}
    prepared = job.prepare(job.Settings.of(given))
    assert prepared.settings.device == prepared.policy.engine.device.type == winner
    torch.testing.assert_close(*ends)


def test_auto_times_the_walks_and_the_holdings_that_a_desk_has(returns, monkeypatch):
    given = {"benchmark": "equal", "max_turnover": 0.2, "batch_size": 8, "device": "cpu"}
    prepared, calls = job.prepare(job.Settings.of({"returns": returns} | given)), []
    for name, method in (("walk", KernelSolver.walk), ("adjoint", KernelSolver.adjoint)):

        def recorded(solver, problem, *others, name=name, call=method):
            calls.append((name, problem.batch[-1], "max_turnover" in problem.given))
            return call(solver, problem, *others)

        monkeypatch.setattr(KernelSolver, name, recorded)
    placement.fastest([prepared.policy.engine] * 2, prepared.descent_on)
    assert set(calls) == {("walk", 8, True), ("adjoint", 8, True)}


@pytest.fixture
def launched(monkeypatch):
    """As one rank of torchrun. The result lists the backends of the groups that were made."""
    backends = []
    for name, value in {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(dist, "init_process_group", backends.append)
    monkeypatch.setattr(dist, "is_initialized", lambda: bool(backends))
    monkeypatch.setattr(dist, "get_backend_config", lambda: str(BackendConfig(backends[0])))
    monkeypatch.setattr(distributed.atexit, "register", lambda cleanup: None)
    return backends


@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "cpu:gloo,cuda:nccl"), (False, "gloo")])
def test_the_group_serves_both_devices(gpu, launched, monkeypatch, device, has_nccl, backend):
    monkeypatch.setattr(dist, "is_nccl_available", lambda: has_nccl)
    with distributed.process_group(torch.device(device)):
        assert launched == [backend]


def test_a_rank_takes_its_gpu_in_a_group_that_the_user_made(gpu, launched):
    launched.append("nccl")
    with distributed.process_group(torch.device("cuda:0")):
        assert gpu == [torch.device("cuda:0")]


@pytest.mark.parametrize("backend", ["nccl", "cuda:nccl", "undefined"])
def test_a_cpu_run_in_a_group_with_only_nccl_is_refused(launched, returns, monkeypatch, backend):
    launched.append(backend)
    if backend == "undefined":  # what a plain `init_process_group()` makes beside a GPU
        monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    with pytest.raises(DiffxiError, match="cpu:gloo,cuda:nccl"):
        diffxi.fit(returns, device="cpu", **BRIEF)
