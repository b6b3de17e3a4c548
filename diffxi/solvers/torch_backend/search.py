"""A safeguarded search for a positive root, one for each row."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.solvers.torch_backend.batching import Batch

TRUSTED_TRIES = 10


@dataclass(frozen=True)
class Search(Batch):
    """The root lies between `low` and `high`, and `value` is on trial. All are (B, 1)."""

    value: Tensor
    low: Tensor
    high: Tensor
    tries: Tensor

    @classmethod
    def starting_at(cls, value: Tensor) -> "Search":
        zero = torch.zeros_like(value)
        return cls(value, zero, zero + math.inf, zero)

    def advanced(self, root_is_above: Tensor, guess: Tensor, max_factor: Tensor | float) -> "Search":
        """Narrow the bracket, then try `guess` if it lies inside, or else √(low·high).

        After some tries every second one bisects, so the search converges whatever the guesses.
        """
        low = torch.where(root_is_above, self.value, self.low)
        high = torch.where(root_is_above, self.high, self.value)
        # Rounding can misjudge the side very near the root. A closed bracket is opened again.
        closed = high <= low * (1 + 4 * torch.finfo(low.dtype).eps)
        low = torch.where(closed & ~root_is_above, 0.0, low)
        high = torch.where(closed & root_is_above, math.inf, high)
        bounded = (low > 0) & (high < math.inf)
        must_bisect = bounded & (self.tries >= TRUSTED_TRIES) & (self.tries % 2 == 1)
        outward = torch.where(root_is_above, self.value * max_factor, self.value / max_factor)
        fallback = torch.where(bounded, low.sqrt() * high.sqrt(), outward)
        trusted = (guess >= low) & (guess <= high) & (guess > 0) & (guess < math.inf)
        value = torch.where(trusted & ~must_bisect, guess, fallback)
        return Search(value, low, high, self.tries + 1)

    def where(self, chosen: Tensor, other: "Search") -> "Search":
        """This search on the chosen rows, and `other` on the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Search(*(torch.where(chosen, mine, theirs) for mine, theirs in pairs))
