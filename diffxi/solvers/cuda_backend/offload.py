"""Sending large batches of a run on the host to a GPU, many to a launch.

Beside its solves, a step of training is hundreds of small operations, each of which would be a
launch of its own. So they stay on the host, and only the solver's arrays travel.
"""

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from diffxi.solvers.compiled import Call
from diffxi.solvers.cuda_backend import trial
from diffxi.solvers.cuda_backend.solver import CudaSolver, fewest_rows
from diffxi.solvers.numba_backend import CpuSolver

T = TypeVar("T")
R = TypeVar("R")

_CUDA = CudaSolver()
_sigmas = WeakTensorKeyDictionary()  # each one's copy on the device. A run never changes its Σ


class Team:
    """Threads whose calls wait until each has made one, and then share a launch.

    They take turns in between. Side by side, they would hand the GIL back and forth at every
    small operation, which costs more than those operations do.

    Attributes:
        size: How many work at once, while enough work is left.
    """

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self._device, self._turn = size, device, threading.Lock()
        self._members, self._waiting = 0, list[tuple[Call, Future[None]]]()
        self._is_stopped = False

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
        """`map`, with a thread for each of `size` items at a time."""
        with ThreadPoolExecutor(self.size, "diffxi-team") as pool:
            try:
                for first in range(0, len(items), self.size):
                    some = items[first : first + self.size]
                    self._members = len(some)
                    futures = [pool.submit(self._as_member, function, each) for each in some]
                    wait(futures)
                    yield from (each.result() for each in futures)
            finally:
                self._is_stopped = True

    def _as_member(self, function: Callable[[T], R], item: T) -> R:
        with self._turn:
            try:
                return function(item)
            finally:
                self._members -= 1
                self._serve_if_all_wait()

    def run(self, call: Call) -> None:
        self._waiting.append((call, done := Future[None]()))
        self._serve_if_all_wait()
        self._turn.release()
        try:
            done.result()
        finally:
            self._turn.acquire()

    def _serve_if_all_wait(self) -> None:
        if not self._waiting or (len(self._waiting) < self._members and not self._is_stopped):
            return
        (calls, futures), self._waiting = zip(*self._waiting, strict=True), []
        try:
            if self._is_stopped:
                raise CancelledError
            served(calls, self._device)
        except BaseException as error:  # every caller must hear of it, or would wait for ever
            for each in futures:
                each.set_exception(error)
        else:
            for each in futures:
                each.set_result(None)


@dataclass(frozen=True)
class Offload(CpuSolver):
    """The kernels for tensors on the host: on a GPU where that pays, and else on the CPU."""

    device: torch.device
    always: bool = False
    team: Team | None = None

    def run(self, call: Call) -> None:
        # By the team's size and not by who is ready, so that every run makes the same choice.
        rows = call.runs * (self.team.size if self.team else 1)
        pays = self.always or rows >= fewest_rows(call.problem.assets, self.device)
        if not (pays and trial.has_passed(self.device)):
            super().run(call)
        elif self.team:
            self.team.run(call)
        else:
            served([call], self.device)


def served(calls: Sequence[Call], device: torch.device) -> None:
    """Run the calls with one copy to the device, a launch for each entry point, and one wait."""
    written = {id(x): x for call in calls for x in call.written if x is not None}
    staged, addresses = dict(written), {}
    for call in calls:
        sigma, *others = _CUDA.packed(call.problem).tensors
        staged |= {id(x): x for x in (*others, *call.operands) if x is not None}
        if sigma not in _sigmas:
            _sigmas[sigma] = sigma.to(device, non_blocking=True)
        addresses[id(sigma)] = _sigmas[sigma].data_ptr()
    parts = [*map(_words, staged.values())]
    ends = np.cumsum([0, *map(len, parts)]).tolist()
    whole = torch.from_numpy(np.concatenate(parts)).to(device, non_blocking=True)
    addresses |= {key: whole.data_ptr() + 8 * end for key, end in zip(staged, ends, strict=False)}
    jobs = [_CUDA.job(call, device, lambda x: addresses[id(x)]) for call in calls]
    for entry in dict.fromkeys(job.entry for job in jobs):
        _CUDA.launch_together([job for job in jobs if job.entry == entry], device)
    results = whole[: ends[len(written)]].cpu().numpy()
    for part, first in zip(parts[: len(written)], ends, strict=False):
        part[:] = results[first : first + len(part)]


def _words(values: Tensor) -> np.ndarray:
    """A flat view of a contiguous tensor of 64-bit numbers."""
    return values.detach().numpy().reshape(values.numel()).view(np.int64)
