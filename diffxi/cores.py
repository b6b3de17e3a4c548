"""The cores that a run may use, and sharing Python's own work among them."""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

_MOST_FORKS = 16
_PR_SET_PDEATHSIG = 1  # Linux's option for a signal on the parent's death
_inherited: dict[str, Any] = {}  # in a fork: its function and its items


@cache
def thread_count() -> int:
    """The cores that this process may use, or fewer if asked, as torchrun and joblib do."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    numba, openmp = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    cores = int(numba) if numba.isdecimal() else cores
    return max(1, min(cores, int(openmp)) if openmp.isdecimal() else cores)


def forked_map(
    function: Callable[[T], R], items: Sequence[T], most: int = _MOST_FORKS
) -> Generator[R, None, None]:
    """`map`, in at most so many forks of this process, or in turn where forking is not safe.

    Threads would wait for the GIL, and joblib's processes would take longer to import torch than
    most backtests take. Only the results are pickled.
    """
    workers = min(most, _MOST_FORKS, thread_count(), len(items))
    if workers < 2 or not _can_fork():
        yield from map(function, items)
        return
    ctypes.CDLL(None).malloc_trim(0)  # or each fork would copy the freed pages that it reused
    others, start = set(multiprocessing.active_children()), (function, items, workers)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _begin, start) as pool:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            results = pool.map(_pickled_result, range(len(items)))
        forks = set(multiprocessing.active_children()) - others
        try:
            yield from map(pickle.loads, results)
        except BrokenProcessPool:  # as when Linux kills the largest process
            raise MemoryError from None
        finally:
            for each in forks:
                each.kill()


def _can_fork() -> bool:
    """Beside an accelerator, torch's autograd has threads, and refuses to run in a fork."""
    is_main = threading.current_thread() is threading.main_thread()
    is_free = is_main and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and is_free and not torch.accelerator.is_available()


def _begin(function: Callable[[Any], Any], items: Sequence[Any], workers: int) -> None:
    """The parent handles Ctrl-C. A fork that outlived it would keep its run folder locked."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if (parent := multiprocessing.parent_process()) and parent.pid != os.getppid():
        os._exit(1)
    os.environ["OMP_NUM_THREADS"] = str(max(thread_count() // workers, 1))
    thread_count.cache_clear()
    _inherited.update(function=function, items=items)


def _pickled_result(place: int) -> bytes:
    """By the plain pickler, since that of multiprocessing puts each tensor in shared memory."""
    return pickle.dumps(_inherited["function"](_inherited["items"][place]))
