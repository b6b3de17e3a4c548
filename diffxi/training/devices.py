"""Where training computes, and in what precision."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import threadpoolctl
import torch

from diffxi.errors import InputError
from diffxi.solvers.backends import AUTO, BACKENDS, CUDA, TORCH, Backend
from diffxi.solvers.cuda_backend import trial
from diffxi.solvers.cuda_backend.solver import fewest_rows
from diffxi.solvers.memory import LEAST_MEMORY, spare_memory
from diffxi.training.distributed import is_launched

logger = logging.getLogger(__name__)

_limiting = threading.Lock()


def automatic_device(backend: str, rows: int, assets: int, is_long: bool) -> str:
    """The kind of device for a run that can solve so many rows side by side.

    Only a long run is worth compiling the CUDA kernels for. It is never mps, which would halve
    the precision unasked.
    """
    if backend == CUDA.name:
        return "cuda"
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    may_use_cuda = backend == AUTO or BACKENDS[backend].computes_on("cuda")
    if not may_use_cuda or not torch.cuda.is_available() or ranks > torch.cuda.device_count():
        return "cpu"
    device = present_device("cuda")
    if rows < fewest_rows(assets, device):
        return "cpu"
    if is_launched():  # ranks must choose alike, so nothing may count that one alone finds
        return "cuda"
    verdict = trial.known_verdict(device) if backend == AUTO else trial.PASSED
    if verdict is None and not is_long:
        logger.info("`diffxi check --device cuda` prepares this GPU for runs as short as this.")
    is_usable = verdict == trial.PASSED or (verdict is None and is_long)
    return "cuda" if is_usable and spare_memory(device) > LEAST_MEMORY else "cpu"


def dtype_on(kind: str, precision: str | None) -> torch.dtype:
    if kind == "mps" and precision == "float64":
        raise InputError("mps has no float64. Use --precision float32, or --device cpu.")
    return torch.float32 if kind == "mps" or precision == "float32" else torch.float64


def present_device(kind: str) -> torch.device:
    """This process's device of a kind. One that is missing is an error."""
    present = {
        "cpu": True,
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
    }
    if not present[kind]:
        raise InputError(
            f"--device {kind} was asked for, but torch {torch.__version__} finds no such device "
            "here. Use --device cpu, or install a build of torch that supports yours."
        )
    if kind == "cuda":
        index = int(os.environ.get("LOCAL_RANK", 0))
        if index >= torch.cuda.device_count():
            raise InputError("torchrun started more processes than there are GPUs. Start fewer.")
        kind = f"cuda:{index}"
    return torch.device(kind)


@contextmanager
def cores_for(backend: Backend) -> Iterator[None]:
    """Leave the cores to the solver. Idle threads of torch and BLAS spin, and would hold them."""
    # If another thread is in here, the counts seen now are not the ones to restore.
    if backend is TORCH or not _limiting.acquire(blocking=False):
        yield
        return
    threads = torch.get_num_threads()
    try:
        with threadpoolctl.threadpool_limits(1, "blas"):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(threads)
        _limiting.release()
