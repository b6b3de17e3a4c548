"""Sharing a step's trials among the processes that `torchrun` starts.

Each rank solves its own rows. The weights are then pooled, so every rank evaluates the whole
objective, which need not be a sum over trials, and takes the same step.
"""

import atexit
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from diffxi.errors import InputError

T = TypeVar("T")

_joined = False


def is_leader() -> bool:
    """Whether this process is the one that writes and prints."""
    return not is_launched() or os.environ["RANK"] == "0"


def is_launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other ranks, if there are any."""
    global _joined
    if not is_launched() or _joined:
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():
        # NCCL serves only CUDA tensors, a later run may be on the CPU, and Windows has no NCCL.
        has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo")
        # Kept for later runs: a second group would find the first one's stale addresses.
        atexit.register(_leave)
    if device.type != "cuda" and "cpu:" not in dist.get_backend_config():
        raise InputError(
            "Your process group has only NCCL, which cannot serve a run on the CPU. Make it with "
            'backend="cpu:gloo,cuda:nccl", or pass device="cuda".'
        )
    _joined = True
    try:
        yield
    finally:
        _joined = False


def _leave() -> None:
    if dist.is_initialized():
        # gloo's thread needs the GIL to free the last message. torch 2.6 holds the GIL while it
        # waits for that thread to end, so the two deadlock unless the thread gets its turn first.
        time.sleep(0.25)
        dist.destroy_process_group()


def require_same(facts: Callable[[], Mapping[str, str]]) -> None:
    """Refuse, on every rank, unless all have the same facts. Otherwise their rows would be mixed.

    `facts` gives each under the words that say that it differs.
    """
    if not _joined:
        return
    gathered: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(gathered, dict(facts()))
    for rank, theirs in enumerate(gathered):
        keys = gathered[0] | theirs
        if differences := [key for key in keys if gathered[0].get(key) != theirs.get(key)]:
            raise InputError(
                f"Between rank 0 and rank {rank}, {' and '.join(differences)}. Give every rank "
                "the same files and settings."
            )


def from_leader(value: T) -> T:
    """The leader's value, on every rank: the others may not see its disk."""
    box = [value]
    if _joined:
        dist.broadcast_object_list(box, src=0)
    return box[0]


class _PoolGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        views = tuple(each.view_as(each) for each in inputs)
        pairs = zip(views, ctx.needs_input_grad, strict=True)
        ctx.mark_non_differentiable(*(view for view, needed in pairs if not needed))
        return views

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
