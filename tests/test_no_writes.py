"""Without `out`, nothing that trains, tests or allocates touches the disk."""

import os
import sys
from contextlib import contextmanager

import pytest

import diffxi
from tests.support import QUICK, monthly

WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT
CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "os.symlink", "os.truncate"}
JOBS = {
    "simulated": lambda **more: diffxi.fit(**QUICK, **more),
    "historical": lambda **more: diffxi.allocate(diffxi.fit(monthly(), steps=2, **more), monthly()),
    "backtest": lambda **more: diffxi.backtest(monthly(), history=110, steps=2, **more).verdict,
}
watchers = []


def audit(event, arguments):
    if watchers and (event in CHANGES or (event == "open" and arguments[2] & WRITING)):
        watchers[-1].append(arguments[0])


sys.addaudithook(audit)  # which Python never lets go of, so it is idle outside `watched`


@contextmanager
def watched():
    """The paths that Python writes, makes, moves or removes meanwhile, anywhere."""
    watchers.append([])
    try:
        yield watchers[-1]
    finally:
        watchers.pop()


@pytest.mark.parametrize("job", JOBS)
def test_nothing_is_written_without_out(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    JOBS[job]()  # Python and numba fill their caches on first use
    with watched() as paths:
        JOBS[job]()
    assert paths == []
    assert list(tmp_path.iterdir()) == []


def test_a_write_would_be_seen(tmp_path):
    learned = JOBS["simulated"]()
    with watched() as paths:
        learned.save(tmp_path / "xi.json")
    assert any(str(path).startswith(str(tmp_path)) for path in paths)
