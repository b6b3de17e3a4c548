"""Sharing a step's trials among the processes that `torchrun` starts.

Each rank solves its own rows. The weights are then pooled, so every rank evaluates the whole
objective, which need not be a sum over trials, and takes the same step.
"""

import atexit
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_joined = False


def is_leader() -> bool:
    """Whether this process is the one that writes and prints."""
    return not _launched() or os.environ["RANK"] == "0"


def _launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other ranks, if there are any."""
    global _joined
    if not _launched() or _joined:
        yield
        return
    if not dist.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        # Kept for later runs: a second group would find the first one's stale addresses.
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    _joined = True
    try:
        yield
    finally:
        _joined = False


def from_leader(value: T) -> T:
    """The leader's value, on every rank: the others may not see its disk."""
    box = [value]
    if _joined:
        dist.broadcast_object_list(box, src=0)
    return box[0]


class _PoolGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(each.view_as(each) for each in inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        totals = tuple(each.clone(memory_format=torch.contiguous_format) for each in gradients)
        for total in totals:
            dist.all_reduce(total)
        return totals


def shared_rows(solve: Callable[..., Tensor], count: int, *inputs: Tensor) -> Tensor:
    """Weights (..., count, n) from `solve(rows, *inputs)`, with a slice of rows for each rank."""
    if not _joined or count < dist.get_world_size():
        return solve(slice(0, count), *inputs)
    first, stop = (count * (dist.get_rank() + k) // dist.get_world_size() for k in (0, 1))
    own = solve(slice(first, stop), *_PoolGradients.apply(*inputs))
    own = torch.nn.functional.pad(own, (0, 0, first, count - stop))
    pooled = own.detach().clone()
    dist.all_reduce(pooled)
    return pooled + (own - own.detach())
