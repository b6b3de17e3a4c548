"""Launching the kernels on torch's memory and stream. A worker is a warp."""

from functools import cache

import torch

from diffxi.errors import InputError
from diffxi.size_limits import working_memory
from diffxi.solvers.compiled import BESIDE, Entry, KernelSolver, words
from diffxi.solvers.compiler import builds, warp
from diffxi.solvers.cuda_backend import driver

# A batch of fewer rows leaves most of a GPU idle, and a core solves one row far sooner than a warp.
FEWEST_ROWS = 64


class CudaSolver(KernelSolver):
    # A warp of the paper's kernels holds 32 triangles of Σ's size.
    width, most_simplex_assets = warp.Warp.width, 256

    def load(self, unit: str, device: torch.device) -> None:
        _module(unit, device)

    def workers(self, entry: Entry, weights: int, memory_bytes: int, device: torch.device) -> int:
        return max(1, min(_kernel(entry, device).resident_warps, working_memory() // memory_bytes))

    def launch(
        self, entry: Entry, arguments: bytes, workers: int, memory_bytes: int, device: torch.device
    ) -> None:
        # torch reuses freed memory only behind the work that is queued on the same stream.
        tickets = torch.zeros(1, dtype=torch.int64, device=device)
        memory = torch.empty(workers * memory_bytes, dtype=torch.uint8, device=device)
        arguments += words(tickets.data_ptr(), memory.data_ptr(), memory_bytes)
        _kernel(entry, device).launch(arguments, workers)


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
