"""Launching the kernels on torch's memory and stream. A worker is a warp."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import zip_longest

import numpy as np
import torch

from diffxi.cores import thread_count
from diffxi.errors import InputError
from diffxi.solvers.compiled import BESIDE, Entry, Job, KernelSolver
from diffxi.solvers.compiler import builds, warp
from diffxi.solvers.cuda_backend import driver
from diffxi.solvers.memory import working_memory

# By a count of their instructions, a warp takes so many times as long over a row as a core does:
# for few assets, and for many. Neither has been timed.
_ASSETS, _SLOWDOWNS = (100, 1000), (32, 8)
_FAST_IN_FLOAT64 = {(7, 0), (8, 0), (9, 0), (10, 0)}  # compute capabilities of data-centre GPUs
_WEAK_FLOAT64 = 4  # how many times as many rows any other is taken to need


class CudaSolver(KernelSolver):
    # A warp of the paper's kernels holds 32 triangles of Σ's size.
    width, most_simplex_assets = warp.Warp.width, 256
    most_work = 2**25  # since a GPU that drives a display kills a launch that takes seconds

    def load(self, unit: str, device: torch.device) -> None:
        _module(unit, device)

    def workers(self, entry: Entry, weights: int, memory_bytes: int, device: torch.device) -> int:
        fitting = working_memory(device) // memory_bytes
        return max(1, min(_kernel(entry, device).resident_warps, fitting))

    def launch(self, job: Job, device: torch.device) -> None:
        self.launch_together([job], device)

    def launch_together(self, jobs: Sequence[Job], device: torch.device) -> None:
        """Run jobs of one entry point side by side, with no wait."""
        sizes = [job.memory_bytes for job in jobs]
        most = self.workers(jobs[0].entry, 0, max(sizes), device)
        share = min(most / sum(job.workers for job in jobs), 1)
        jobs = [job._replace(workers=max(int(share * job.workers), 1)) for job in jobs]
        ends = np.cumsum(np.repeat([0, *sizes], [1, *(job.workers for job in jobs)]))
        # torch reuses freed memory only behind the work that is queued on the same stream.
        memory = torch.empty(int(ends[-1]), dtype=torch.uint8, device=device)
        for windows in zip_longest(*map(_windows, jobs), fillvalue=(0, 0)):
            table = torch.from_numpy(_table(jobs, windows, memory.data_ptr() + ends[:-1]))
            table = table.to(device, non_blocking=True)
            _kernel(jobs[0].entry, device).launch(table.data_ptr(), len(ends) - 1)


def _windows(job: Job) -> Iterator[tuple[int, int]]:
    """The first ticket of each of a job's launches, and the one that it stops before."""
    count = job.workers * job.tickets_a_launch
    for first in range(0, job.tickets, count):
        yield from [(first, first + count)] * job.repeats


def _table(
    jobs: Sequence[Job], windows: Sequence[tuple[int, int]], memories: np.ndarray
) -> np.ndarray:
    """What `Warp.define_entry` reads."""
    pairs = zip(jobs, windows, strict=True)
    parts = [np.append(np.frombuffer(job.arguments, np.int64), window) for job, window in pairs]
    places = 2 * len(memories) + np.cumsum([0, *map(len, parts[:-1])])
    by_warp = np.stack([np.repeat(places, [job.workers for job in jobs]), memories], 1)
    return np.concatenate([by_warp.ravel(), *parts], dtype=np.int64)


def fewest_rows(assets: int, device: torch.device) -> int:
    """The rows, solved side by side, from which a GPU should outrun this machine's cores."""
    slowdown = np.interp(math.log(assets), np.log(_ASSETS), _SLOWDOWNS)
    properties = torch.cuda.get_device_properties(device)
    is_fast = (properties.major, properties.minor) in _FAST_IN_FLOAT64
    return round(slowdown * thread_count() * (1 if is_fast else _WEAK_FLOAT64))


# What `torch.compiler.assume_constant_result` does, without importing the compiler at start-up.
fewest_rows._dynamo_marked_constant = True  # type: ignore[attr-defined]


def architecture_for(name: str) -> str:
    """The newest one that PTX is written for, which a GPU such as "sm_89" can run."""
    number = name.removeprefix("sm_")
    older = [
        each for each in warp.ARCHITECTURES if number.isdecimal() and int(each[3:]) <= int(number)
    ]
    if not older:
        raise InputError(
            f"The kernels do not run on {name!r}. They need {min(warp.ARCHITECTURES)} or later, "
            "such as sm_80 or sm_90."
        )
    return older[-1]


def architecture_of(device: torch.device) -> str:
    properties = torch.cuda.get_device_properties(device)
    return architecture_for(f"sm_{properties.major}{properties.minor}")


def ptx(unit: str, architecture: str) -> bytes:
    name = f"{builds.file_name(builds.WARP, unit)}-{architecture}"
    if (found := builds.recalled(name)) is None:
        found = warp.ptx_of(builds.built(builds.WARP, unit, BESIDE[unit]), architecture)
        builds.keep(name, found)
    return found


@cache
def _module(unit: str, device: torch.device) -> driver.Module:
    return driver.Module(ptx(unit, architecture_of(device)), device)


@cache
def _kernel(entry: Entry, device: torch.device) -> driver.Kernel:
    return driver.Kernel(_module(entry.unit, device), entry.name)
