"""Results that cost n³, kept from one call to the next while their sources hold their values."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Memo:
    """One that is `trusting` belongs to a caller whose sources never change."""

    def __init__(self, *, trusting: bool = False) -> None:
        self.trusting = trusting
        self._entries: dict[Hashable, tuple[list, list[Tensor], Any]] = {}

    def get(
        self,
        key: Hashable,
        sources: list[Tensor],
        compute: Callable[[list[Tensor]], T],
        doubts: list[Tensor] | None = None,
    ) -> T:
        """Comparing values makes the host wait for a GPU. Given `doubts`, it does not: it adds a
        flag to them that is true if the result is stale, and the caller must heed that.
        """
        key, kinds = (key, sources[0].device), [(each.shape, each.dtype) for each in sources]
        if (entry := self._entries.get(key)) and entry[0] == kinds:
            _, known, result = entry
            if self.trusting:
                return result
            if doubts is not None and not sources[0].is_cpu:
                doubts.append((_joined(known) != _joined(sources)).any())
                return result
            if all(map(torch.equal, known, sources)):
                return result
        # Private copies, since the caller may change its own in place.
        with torch.inference_mode(False):  # or autograd could not use them later
            known = sources if self.trusting else [source.detach().clone() for source in sources]
        result = compute(known)
        self._entries[key] = kinds, known, result
        return result


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([each.reshape(-1) for each in tensors])
