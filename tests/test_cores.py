"""Work in forks gives the results of work in turn, and leaves no process behind."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import diffxi
from diffxi import cores
from diffxi.errors import InputError
from tests.support import monthly

pytestmark = pytest.mark.skipif(not cores._can_fork(), reason="this platform works in turn")

ORPHANS = """
import os, time
from diffxi import cores
cores.thread_count = lambda: 2
cores.thread_count.cache_clear = lambda: None
list(cores.forked_map(lambda _: (os.write(1, b"%d\\n" % os.getpid()), time.sleep(60)), [0, 1]))
"""


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(cores, "_can_fork", lambda: True)
    cores.thread_count.cache_clear()
    yield
    cores.thread_count.cache_clear()


def test_results_come_in_order_from_other_processes(two_cores):
    found = list(cores.forked_map(lambda k: (k, os.getpid(), cores.thread_count()), range(5)))
    assert [(k, threads) for k, _, threads in found] == [(k, 1) for k in range(5)]
    assert os.getpid() not in {pid for _, pid, _ in found}


@pytest.mark.parametrize("error", [InputError, MemoryError])
def test_a_failure_reaches_the_caller_at_once_and_stops_the_rest(two_cores, error):
    def work(item):
        if item:
            time.sleep(600)
        if error is MemoryError:
            os.kill(os.getpid(), signal.SIGKILL)
        raise error("why")

    before = set(multiprocessing.active_children())
    with pytest.raises(error):
        list(cores.forked_map(work, range(4)))
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.slow
def test_forks_die_with_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", ORPHANS], stdout=subprocess.PIPE) as parent:
        assert all(int(parent.stdout.readline()) != parent.pid for _ in range(2))
        parent.kill()
        parent.communicate(timeout=30)  # which ends once no process holds the pipe


def test_a_backtest_is_the_same_to_the_bit_on_one_core_and_on_two(two_cores, monkeypatch):
    settings = {"history": 80, "steps": 3, "cost_bps": 20, "cross_check": "never"}
    forked = diffxi.backtest(monthly(), **settings)
    monkeypatch.setattr(cores, "_can_fork", lambda: False)
    in_turn = diffxi.backtest(monthly(), **settings)
    for table in ("returns", "xi", "refits"):
        pd.testing.assert_frame_equal(
            getattr(forked, table), getattr(in_turn, table), check_exact=True
        )
