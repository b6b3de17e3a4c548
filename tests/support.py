"""Data and settings that many tests share."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from diffxi import DiffxiError
from diffxi.data.market import synthetic_market
from diffxi.storage.outputs import LEDGER

ROOT = Path(__file__).parent.parent
AWKWARD_NAMES = ["<script>", "=1+1", "$x$", "[red]", "NA", "'quoted", "007", "a,b"]
QUICK = {"steps": 10, "held_out_trials": 200, "cross_check": "never"}
BRIEF = {"candidate": "identity", "cross_check": "never"}  # the shortest historical fit
QUICK_FLAGS = ("--steps", 10, "--cross-check", "never")


def monthly(names="ABCD", periods=120, seed=0):
    dates = pd.date_range("2000-01-31", periods=periods, freq="ME", name="date")
    values = synthetic_market(len(names), periods, seed).to_numpy()
    return pd.DataFrame(values, dates, list(names))


def start_python(*arguments, env=None, **options):
    command = [sys.executable, *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes | options)


def run_python(*arguments, **options):
    """The output of a process that must succeed."""
    process = start_python(*arguments, **options)
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out, err


def torchrun(*arguments):
    """What two ranks print, joined over the loopback interface."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ("--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port)
    interface = {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    return run_python("-m", "torch.distributed.run", *launch, *arguments, env=interface)[0]


def contents(folder):
    """Every file that a run wrote, by its path within the folder."""
    files = (
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path.name not in (".lock", LEDGER)
    )
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def sectors_of(mandate):
    limits = mandate.sector_limits
    return {asset: limits.names[int(place)] for asset, place in limits.sectors.named.items()}


def remedies(call, cause, *arguments, **keywords):
    """The result of a call that is refused for this cause, under each option that it offers."""
    with pytest.raises(DiffxiError, match=cause) as refusal:
        call(*arguments, **keywords)
    offers = re.findall(
        r'--(read|confirm|as-of|estimates-per|horizon) ((?:"[^"]*"|[^\s"])+)', str(refusal.value)
    )
    assert offers, refusal.value
    results = {}
    for flag, written in offers:
        name, value = flag.replace("-", "_"), written.rstrip(".,")
        given = [*keywords.get(name, ()), value] if flag in ("read", "confirm") else value
        results[value] = call(*arguments, **keywords | {name: given})
    return results
