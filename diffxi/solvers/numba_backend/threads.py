"""Running a kernel on several cores.

After each parallel operation torch's OpenMP threads spin for some milliseconds, on the very cores
that the kernel wants. So where it can, the kernel runs on those threads. Elsewhere it runs on plain
ones. numba's parallel loops are not used, because they abort the process after a fork or, on some
platforms, when two threads call at once.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

Kernel = Callable[..., None]
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def address(tensor: Tensor) -> int:
    # Kernels trust these addresses, so this is checked even though callers guarantee it.
    if tensor.element_size() != 8 or not tensor.is_cpu or not tensor.is_contiguous():
        raise TypeError("The numba backend takes contiguous 64-bit tensors on the CPU.")
    return tensor.data_ptr()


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


@cache
def _openmp_parallel() -> Any:
    """The function that starts a team in torch's own OpenMP library, or None."""
    if sys.platform != "linux":
        return None
    # A search that starts from torch's extension finds the library that torch is linked to.
    parallel = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if parallel is not None:
        parallel.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
        parallel.restype = None
    return parallel


def run(kernel: Any, arguments: tuple, most_threads: int, memory_bytes: int) -> None:
    """Call `kernel(*arguments, tickets, memory)` in each thread. They share the ticket counter."""
    threads, tickets = min(most_threads, thread_count()), np.zeros(1, np.int64)

    def work() -> None:
        memory = np.empty(memory_bytes, np.uint8)
        kernel(*arguments, tickets.ctypes.data, memory.ctypes.data)

    if threads <= 1:
        work()
    # The first call compiles, which needs a deeper stack than an OpenMP thread may have.
    elif kernel.overloads and torch.get_num_threads() > 1 and _openmp_parallel():
        _on_torch_threads(work, threads)
    else:
        _on_plain_threads(work, threads)


def _on_torch_threads(work: Callable[[], None], threads: int) -> None:
    errors: list[BaseException] = []

    def guarded(_: int) -> None:
        try:
            work()
        except BaseException as error:  # it cannot pass through OpenMP, so it is raised below
            errors.append(error)

    _openmp_parallel()(_Task(guarded), None, threads, 0)
    if errors:
        raise errors[0]


def _on_plain_threads(work: Callable[[], None], threads: int) -> None:
    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        # Also on Ctrl-C: the helpers write to arrays that the caller is about to drop.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
