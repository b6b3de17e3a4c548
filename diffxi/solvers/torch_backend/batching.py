"""Running many rows at once: within a memory budget, and only for as long as each needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from diffxi.problem.statement import Problem
from diffxi.solvers.memory import working_memory


def slices(rows: int, bytes_a_row: int, device: torch.device) -> list[slice]:
    """Runs of rows that each fit half the budget: vectors take one half, matrices the other."""
    length = max(1, working_memory(device) // 2 // bytes_a_row)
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
    """A record whose fields are tensors (1|B, ...), flat problems or other such records."""

    def select(self, rows: Tensor) -> Self:
        taken: dict[str, Any] = {
            name: field.select(rows) if isinstance(field, Batch | Problem) else take(field, rows)
            for name, field in vars(self).items()
        }
        return replace(self, **taken)

    def overwritten(self, rows: Tensor, other: Self) -> Self:
        """This record with some rows replaced. Every field must have all its rows."""
        written: dict[str, Any] = {
            name: field.overwritten(rows, getattr(other, name))
            if isinstance(field, Batch)
            else field.index_put((rows,), getattr(other, name))
            for name, field in vars(self).items()
        }
        return replace(self, **written)


@dataclass(frozen=True)
class Iterate(Batch):
    """A method's state between two steps."""

    done: Tensor  # (B, 1)
    steps: Tensor  # (B, 1), taken so far


Data = TypeVar("Data", bound=Batch)
State = TypeVar("State", bound=Iterate)


def iterate(step: Callable[[Data, State], State], data: Data, state: State, limit: int) -> State:
    """Apply `step(data, state)` to each row until it is done.

    A row that is done leaves the batch, so its answer does not depend on the others. This is the
    one place where an iteration waits for the device.
    """
    whole, places = state, torch.arange(len(state.done), device=state.done.device)
    for _ in range(limit):
        going = ~state.done
        count = int(going.sum())
        if count == 0:
            break
        if count < len(places):
            whole = whole.overwritten(places, state)
            kept = first(going, count)
            data, state, places = data.select(kept), state.select(kept), places[kept]
        state = replace(step(data, state), steps=state.steps + 1)
    return whole.overwritten(places, state)
