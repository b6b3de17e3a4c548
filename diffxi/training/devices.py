"""Where training computes, and in what precision."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import threadpoolctl
import torch

from diffxi.errors import InputError
from diffxi.solvers.backends import AUTO, BACKENDS, CUDA, TORCH, Backend
from diffxi.training.distributed import is_launched

_limiting = threading.Lock()


def choose_devices(
    kind: str, precision: str | None, backend: str, needs_cvxpy: bool
) -> list[tuple[torch.device, torch.dtype]]:
    """Where a run may compute. For "auto" that can be both the CPU and CUDA."""
    if kind == "auto":
        # Not mps, which would halve the precision unasked.
        may_use_cuda = not needs_cvxpy and (
            backend == AUTO or BACKENDS[backend].computes_on("cuda")
        )
        kinds = ["cpu", "cuda"] if may_use_cuda and torch.cuda.is_available() else ["cpu"]
        # Ranks that timed for themselves could choose differently.
        kinds = ["cuda"] if backend == CUDA.name else kinds[-1:] if is_launched() else kinds
    else:
        kinds = [kind]
    devices = [present_device(each) for each in kinds]
    if kind == "mps" and precision == "float64":
        raise InputError("mps has no float64. Use --precision float32, or --device cpu.")
    is_single = kind == "mps" or precision == "float32"
    return [(device, torch.float32 if is_single else torch.float64) for device in devices]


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
