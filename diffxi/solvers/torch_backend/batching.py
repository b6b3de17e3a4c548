"""Running many rows at once: within a memory budget, and only for as long as each needs."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from diffxi.errors import InputError

BUDGET_VARIABLE = "DIFFXI_TORCH_MEMORY_MB"
DEFAULT_BUDGET_MB = 1024


def slices(rows: int, bytes_a_row: int) -> list[slice]:
    """Runs of rows that each fit half the budget: vectors take one half, matrices the other."""
    text = os.environ.get(BUDGET_VARIABLE, str(DEFAULT_BUDGET_MB))
    if not text.isdecimal() or int(text) == 0:
        raise InputError(f"{BUDGET_VARIABLE} is {text!r}. Give a positive whole number of MB.")
    length = max(1, int(text) * 2**19 // bytes_a_row)
    return [slice(start, start + length) for start in range(0, rows, length)]


def take(values: Tensor, rows: Tensor | slice) -> Tensor:
    """Some rows of values (1|B, ...). A shared value stays shared."""
    if len(values) == 1:
        return values
    return values[rows] if isinstance(rows, slice) else values.index_select(0, rows)


def first(mask: Tensor, count: int) -> Tensor:
    """The rows that a mask (B, 1) marks. Knowing how many spares `nonzero`'s wait for the host."""
    return (~mask[:, 0]).to(torch.int32).argsort(stable=True)[:count]


@dataclass(frozen=True)
class Batch:
    """A record whose fields are tensors (1|B, ...) or other such records."""

    def take(self, rows: Tensor | slice) -> Self:
        taken: dict[str, Any] = {
            name: field.take(rows) if isinstance(field, Batch) else take(field, rows)
            for name, field in vars(self).items()
        }
        return replace(self, **taken)


@dataclass(frozen=True)
class Answer(Batch):
    x: Tensor  # (B, n)
    b: Tensor  # (B, 1)
    solved: Tensor  # (B, 1)

    def overwritten(self, rows: Tensor, other: "Answer") -> "Answer":
        return Answer(
            self.x.index_put((rows,), other.x),
            self.b.index_put((rows,), other.b),
            self.solved.index_put((rows,), other.solved),
        )


@dataclass(frozen=True)
class Iterate(Answer):
    """An answer so far. Each method adds what its next step needs."""

    free: Tensor  # (B, n), the assets that the next step may move


Data = TypeVar("Data", bound=Batch)
State = TypeVar("State", bound=Iterate)


def iterate(
    step: Callable[[Data, State, int], State], data: Data, state: State, limit: int
) -> Answer:
    """Apply `step(data, state, most free assets in a row)` to each row until it is solved.

    A solved row leaves the batch, so its answer does not depend on the others. This is the one
    place where an iteration waits for the device.
    """
    answer = Answer(state.x, state.b, state.solved)
    places = torch.arange(len(state.x), device=state.x.device)
    for _ in range(limit):
        going = ~state.solved
        widths = state.free.sum(-1, keepdim=True) * going
        count, width = torch.stack([going.sum(), widths.max()]).tolist()
        if count == 0:
            break
        if count < len(places):
            answer = answer.overwritten(places, state)
            kept = first(going, count)
            data, state, places = data.take(kept), state.take(kept), places[kept]
        state = step(data, state, width)
    return answer.overwritten(places, state)
