"""Running a kernel on several cores.

Plain threads are used, and not numba's parallel loops, because those abort the process after a
fork or, on some platforms, when two threads call at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba
import numpy as np


@cache
def thread_count() -> int:
    """numba's count, or OMP_NUM_THREADS if lower: torchrun and joblib set it in their workers."""
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdecimal() else cores


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count() - 1, "diffxi")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run(kernel: Callable[..., None], arguments: tuple, threads: int, memory_bytes: int) -> None:
    """Call `kernel(*arguments, tickets, memory)` in each thread. They share the ticket counter."""
    tickets = np.zeros(1, np.int64)

    def work() -> None:
        memory = np.empty(memory_bytes, np.uint8)
        kernel(*arguments, tickets.ctypes.data, memory.ctypes.data)

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        # Also on Ctrl-C: the helpers write to arrays that the caller is about to drop.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
