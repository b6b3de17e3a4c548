"""How a call wants its problem solved, and what is remembered from one call to the next."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from diffxi.problem.terms import Constraints
from diffxi.solvers import backends
from diffxi.solvers.backends import Backend

T = TypeVar("T")


class Memo:
    """Results that cost n³, kept while the tensors that they came from hold their values."""

    def __init__(self, *, lasting: bool) -> None:
        self._lasting = lasting
        self._entries: dict[Hashable, tuple[list[Tensor], Any]] = {}

    def get(self, key: Hashable, sources: list[Tensor], compute: Callable[[list[Tensor]], T]) -> T:
        if not self._lasting:
            return compute(sources)
        known, result = self._entries.get(key, ([], None))
        if len(known) != len(sources) or not all(map(_same, known, sources)):
            # Private copies, since the caller may change its own in place.
            copies = [source.clone() for source in sources]
            result = compute(copies)
            self._entries[key] = copies, result
        return result


def _same(first: Tensor, second: Tensor) -> bool:
    alike = (first.dtype, first.device) == (second.dtype, second.device)
    return alike and torch.equal(first, second)


@dataclass(frozen=True)
class Request:
    backend: str  # never "auto"
    allowance: float  # the rounding that the inputs' type is forgiven
    nearest: bool = False
    raises: bool = True  # on a bad row; otherwise its status says what is wrong
    constraints: Constraints | None = None
    cone_solver: str | None = None
    exposure_names: tuple[str, ...] | None = None
    memo: Memo = field(default_factory=lambda: Memo(lasting=False))

    def solver(self) -> Backend:
        module = backends.imported(self.backend)
        if self.backend == "cvxpylayers":
            return module.ConeBackend(self.constraints, self.cone_solver)
        return module
