"""Running the kernels on the CPU's cores.

After each parallel operation torch's OpenMP threads spin for some milliseconds, on the very cores
that a kernel wants. So where it can, a kernel runs on those threads. Elsewhere it runs on plain
ones. numba's parallel loops are not used, because they abort the process after a fork or, on some
platforms, when two threads call at once.
"""

import ctypes
import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch
from llvmlite import binding

from diffxi.cores import thread_count
from diffxi.solvers.compiled import BESIDE, Entry, Job, KernelSolver, words
from diffxi.solvers.compiler import builds
from diffxi.solvers.compiler.simd import Simd

# Below so many weights, waking another thread costs more than it saves.
THREADED_FROM, SIMPLEX_THREADED_FROM = 128, 2048
_Task = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
_Counters = ctypes.c_int64 * 2  # of the tickets, and of the threads


class CpuSolver(KernelSolver):
    width, most_simplex_assets, most_work = Simd.width, math.inf, 2**62

    def load(self, unit: str, device: torch.device) -> None:
        _loaded(unit)

    def workers(self, entry: Entry, weights: int, memory_bytes: int, device: torch.device) -> int:
        least = SIMPLEX_THREADED_FROM if entry.unit == builds.SIMPLEX else THREADED_FROM
        return thread_count() if weights >= least else 1

    def launch(self, job: Job, device: torch.device) -> None:
        entry, arguments, workers, memory_bytes, *_ = job
        task, counters = _task(entry), _Counters()
        # torch aligns memory to 64 bytes, as Lanes need.
        memory = torch.empty(workers * memory_bytes, dtype=torch.uint8, device=device)
        arguments += words(ctypes.addressof(counters), memory.data_ptr(), memory_bytes)
        if workers <= 1:
            task(arguments)
        elif torch.get_num_threads() > 1 and _openmp_parallel():
            _openmp_parallel()(task, arguments, workers, 0)
        else:
            _on_plain_threads(task, arguments, workers)


@cache
def _loaded(unit: str) -> binding.ExecutionEngine:
    code = builds.built(builds.SIMD, unit, BESIDE[unit] if thread_count() > 1 else ())
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), Simd().machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@cache
def _task(entry: Entry) -> Any:
    engine = _loaded(entry.unit)
    task: Any = _Task(engine.get_function_address(entry.name))
    task.engine = engine  # which holds the code, even if another thread has loaded its own
    return task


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
        parallel.argtypes = _Task, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint
        parallel.restype = None
    return parallel


def _on_plain_threads(task: Any, arguments: bytes, threads: int) -> None:
    helpers = [_pool().submit(task, arguments) for _ in range(threads - 1)]
    try:
        task(arguments)
    finally:
        # Also on Ctrl-C: the helpers write to memory that the caller is about to drop.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
