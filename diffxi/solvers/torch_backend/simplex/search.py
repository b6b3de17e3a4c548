"""A safeguarded search for a positive root, one for each row."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.solvers.torch_backend.batching import Batch

LEAP = 64.0  # the factor by which an open bracket is searched outward
FREE_TRIES = 4  # guesses that need not shrink


@dataclass(frozen=True)
class Search(Batch):
    """The root lies between `low` and `high`, and `value` is on trial. All are (B, 1)."""

    value: Tensor
    low: Tensor
    high: Tensor
    stride: Tensor  # |log| of the factor that led to `value`
    tries: Tensor

    @classmethod
    def starting_at(cls, value: Tensor) -> "Search":
        zero = torch.zeros_like(value)
        return cls(value, zero, zero + math.inf, zero, zero)

    def advanced(self, root_is_above: Tensor, *guesses: Tensor) -> "Search":
        """Narrow the bracket, then try the first guess that lies inside, or else √(low·high).

        Guesses must keep halving the stride, so the search converges however poor they are.
        """
        low = torch.where(root_is_above, self.value, self.low)
        high = torch.where(root_is_above, self.high, self.value)
        # Rounding can misjudge the side very near the root. A closed bracket is opened again.
        closed = high <= low * (1 + 4 * torch.finfo(low.dtype).eps)
        low = torch.where(closed & ~root_is_above, 0.0, low)
        high = torch.where(closed & root_is_above, math.inf, high)
        outward = torch.where(root_is_above, self.value * LEAP, self.value / LEAP)
        value = torch.where((low > 0) & (high < math.inf), low.sqrt() * high.sqrt(), outward)
        longest = torch.where(self.tries < FREE_TRIES, 3 * math.log(LEAP), self.stride / 2)
        for guess in reversed(guesses):
            trusted = (guess >= low) & (guess <= high) & (self._stride_to(guess) < longest)
            value = torch.where(trusted, guess, value)
        return Search(value, low, high, self._stride_to(value), self.tries + 1)

    def _stride_to(self, value: Tensor) -> Tensor:
        return (value / self.value).log().abs()

    def where(self, chosen: Tensor, other: "Search") -> "Search":
        """This search on the chosen rows, and `other` on the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Search(*(torch.where(chosen, mine, theirs) for mine, theirs in pairs))
