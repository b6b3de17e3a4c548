"""Choosing a device and joining ranks. CUDA and NCCL are stand-ins here."""

import tomllib

import pytest
import torch
import torch.distributed as dist
from torch.distributed.distributed_c10d import BackendConfig

import diffxi
from diffxi import DiffxiError
from diffxi.training import devices, distributed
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


@pytest.mark.parametrize(
    ("change", "chosen"),
    [
        ({}, "cuda"),
        ({"rows": 10}, "cpu"),
        ({"spare": 0}, "cpu"),
        ({"ranks": "2"}, "cpu"),
        ({"verdict": "They differ."}, "cpu"),
        ({"verdict": None}, "cpu"),
        ({"verdict": None, "is_long": True}, "cuda"),
        ({"backend": "numba"}, "cpu"),
    ],
    ids=str,
)
def test_auto_takes_a_gpu_only_where_it_can_serve_and_should_pay(gpu, monkeypatch, change, chosen):
    case = {"rows": 100, "spare": 2**32, "ranks": "1", "verdict": "", "backend": "auto"} | change
    monkeypatch.setenv("LOCAL_WORLD_SIZE", case["ranks"])
    monkeypatch.setattr(devices, "fewest_rows", lambda *_: 64)
    monkeypatch.setattr(devices, "spare_memory", lambda _: case["spare"])
    monkeypatch.setattr(devices.trial, "known_verdict", lambda _: case["verdict"])
    assert devices.automatic_device(case["backend"], case["rows"], 50, "is_long" in case) == chosen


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
