"""Whether one series of returns is really better than another: a paired stationary bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

RESAMPLES = 2000
FEWEST_DATES = 24  # below this a bootstrap's intervals are too narrow to support any claim
_RESAMPLES_AT_ONCE = 100


@dataclass(frozen=True)
class Difference:
    """A difference in some statistic, with its 95% interval and standard error."""

    value: float
    low: float
    high: float
    error: float

    def scaled(self, factor: float) -> "Difference":
        return Difference(*(factor * x for x in (self.value, self.low, self.high, self.error)))


@lru_cache(maxsize=2)
def _resampled_dates(dates: int, seed: int) -> Tensor:
    from arch.bootstrap import StationaryBootstrap

    # Blocks that grow as the cube root of the length keep the returns' short-run dependence.
    blocks = StationaryBootstrap(round(dates ** (1 / 3)), np.arange(dates), seed=seed)
    return torch.from_numpy(np.array([blocks.update_indices() for _ in range(RESAMPLES)], np.int32))


def paired_difference(
    statistic: Callable[[Tensor], Tensor], first: Tensor, second: Tensor, seed: int
) -> Difference:
    """statistic(first) − statistic(second), for returns (T,) on the same dates."""
    pair = torch.stack([first, second]).cpu().double()
    drawn = _resampled_dates(len(first), seed).split(_RESAMPLES_AT_ONCE)
    resamples = (pair.index_select(1, dates.flatten()).view(2, *dates.shape) for dates in drawn)
    scores = torch.cat([statistic(each) for each in resamples], 1)
    differences, (ours, theirs) = scores[0] - scores[1], statistic(pair).tolist()
    low, high = differences.nanquantile(differences.new_tensor([0.025, 0.975])).tolist()
    return Difference(ours - theirs, low, high, float(differences.std()))
