"""Windows and small machines, through stand-ins that behave as they do."""

import errno
import io
import os
import stat
import sys
from pathlib import Path

import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.cli.app import execute
from tests.support import BRIEF, monthly, run_python

SHORT_OF_MEMORY = """
import re, resource, sys
import numpy as np
import diffxi
from diffxi.cli.app import execute

returns = np.random.default_rng(0).normal(0.01, 0.05, (40, 9000))
np.savetxt("returns.csv", returns, "%.4f", ",")
settings = {"window": 12, "steps": 1, "cross_check": "never", "covariance": "sample"}
diffxi.fit(returns[:, :4], **settings)
diffxi.read_returns("returns.csv")
used = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, -1))
for job in (diffxi.fit, diffxi.backtest):
    try:
        job(returns, **settings)
    except diffxi.DiffxiError as error:
        print(error)
try:
    execute(["train", "returns.csv", "--window", "12", "--covariance", "sample"])
except SystemExit as exit:
    print("status", exit.code)
"""


def test_an_export_sent_to_a_windows_pipe_is_the_file_s_bytes(tmp_path, monkeypatch):
    learned = diffxi.fit(monthly(["Énergie", "日本", "Ξ"]), **BRIEF)
    learned.save(tmp_path / "xi.csv")
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", "backslashreplace", newline="\r\n")
    monkeypatch.setattr(sys, "stdout", pipe)
    with pytest.raises(SystemExit, match="0"):
        execute(["export", str(tmp_path / "xi.csv")])
    pipe.flush()
    assert pipe.buffer.getvalue() == (tmp_path / "xi.csv").read_bytes()


def held_open(monkeypatch, times):
    """Make the next replacements fail as on Windows, while another program has the file open."""
    replace, left = Path.replace, iter(range(times))

    def replace_unless_open(source, target):
        if next(left, None) is None:
            return replace(source, target)
        error = PermissionError(errno.EACCES, "Access is denied")
        error.winerror = 5
        raise error

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    monkeypatch.setattr("time.sleep", lambda seconds: None)


def test_a_file_held_open_elsewhere_is_named_as_the_cause(learned, tmp_path, monkeypatch):
    learned.save(tmp_path / "xi.json", percent=True)
    old = (tmp_path / "xi.json").read_text()
    held_open(monkeypatch, times=1000)
    with pytest.raises(DiffxiError, match=r"open in another program.*Close"):
        learned.save(tmp_path / "xi.json", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == [old]


def test_a_file_held_for_a_moment_is_replaced(learned, tmp_path, monkeypatch):
    held_open(monkeypatch, times=2)
    learned.save(tmp_path / "xi.json")
    assert diffxi.load(tmp_path / "xi.json").xi.equals(learned.xi)


@pytest.mark.skipif(os.name != "posix", reason="only POSIX can sync a folder")
def test_the_folder_is_synced_once_the_file_is_in_it(learned, tmp_path, monkeypatch):
    synced, target = [], tmp_path / "xi.json"

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), target.exists()))

    monkeypatch.setattr(os, "fsync", note)
    learned.save(target)
    assert synced == [(False, False), (True, True)]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the address limit is Linux's")
def test_running_out_of_memory_is_an_error_with_a_remedy(tmp_path):
    out, err = run_python("-c", SHORT_OF_MEMORY, cwd=tmp_path)
    *refusals, status = out.splitlines()
    assert status == "status 2"
    assert len(refusals) == 2
    for message in (*refusals, err):
        assert "memory" in message
        assert "--covariance factor" in message
    assert "Traceback" not in err
