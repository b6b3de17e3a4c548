"""Whether one series of returns is really better than another: a paired stationary bootstrap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor

RESAMPLES = 2000
FEWEST_DATES = 24  # below this a bootstrap's intervals are too narrow to support any claim
_LEAST_RISK, _ROUNDING = 1 / 30, 1e-10  # as a share of the usual risk, and as a return
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Difference:
    """A difference in some statistic, with its 95% interval and standard error."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    error: float = math.nan

    def scaled(self, factor: float) -> "Difference":
        return Difference(*(factor * x for x in (self.value, self.low, self.high, self.error)))


class Bootstrap:
    """A statistic of each column of returns, on the same resamples of their dates."""

    def __init__(
        self, statistic: Callable[[Tensor], Tensor], returns: pd.DataFrame, seed: int
    ) -> None:
        series = torch.from_numpy(np.array(returns.T, order="C"))
        drawn = _resampled_dates(len(returns), seed).split(max(_CELLS_AT_ONCE // returns.size, 1))
        parts = (series.index_select(1, d.flatten()).view(len(series), *d.shape) for d in drawn)
        resampled = torch.cat([statistic(part) for part in parts], 1).numpy()
        self._tail = tail_share(len(returns))
        self.values = dict(zip(returns.columns, statistic(series).tolist(), strict=True))
        self._resampled = dict(zip(returns.columns, resampled, strict=True))

    def lead(self, name: str, rival: str) -> Difference:
        differences = self._resampled[name] - self._resampled[rival]
        low, high = np.quantile(differences, [self._tail, 1 - self._tail]).tolist()
        value = self.values[name] - self.values[rival]
        return Difference(value, low, high, float(differences.std(ddof=1)))

    def joint_leads(self, pairs: Sequence[tuple[str, str]]) -> list[Difference]:
        """Leads whose intervals all hold together 95% of the time, by Romano and Wolf's maximum t.

        The best of many so gets no more credit than chance would give it.
        """
        leads = [self.lead(*pair) for pair in pairs]
        distances = [
            abs(self._resampled[name] - self._resampled[rival] - lead.value) / lead.error
            for (name, rival), lead in zip(pairs, leads, strict=True)
            if lead.error > 0
        ]
        reach = float(np.quantile(np.max(distances, 0), 1 - 2 * self._tail)) if distances else 0.0
        return [
            replace(x, low=x.value - reach * x.error, high=x.value + reach * x.error) for x in leads
        ]


def for_ratios(returns: pd.DataFrame, usual_risk: float) -> pd.DataFrame:
    """The returns, blank for a strategy whose risk is next to nothing, and 0 if it is rounding.

    Its mean is then its costs, and their ratio to so small a risk is huge and means nothing.
    """
    risks = returns.std()
    factors = np.select([risks <= _ROUNDING, risks < _LEAST_RISK * usual_risk], [0, np.nan], 1)
    return returns * factors


def tail_share(dates: int) -> float:
    """The share of resamples beyond each end of a 95% interval.

    Few blocks make percentiles too narrow, so the 2.5% is that of Student's t for their number.
    """
    return float(ndtr(stdtrit(dates / _block_length(dates), 0.025)))


def _block_length(dates: int) -> int:
    """Blocks that grow as the cube root of the length keep the returns' short-run dependence."""
    return round(dates ** (1 / 3))


@lru_cache(maxsize=2)
def _resampled_dates(dates: int, seed: int) -> Tensor:
    """Politis and Romano's resamples: arch's, to which a test holds them.

    Importing arch takes over a second, which is a sixth of a whole backtest.
    """
    random, places = np.random.default_rng(seed), np.arange(dates)
    draws = [(random.integers(dates, size=dates), random.random(dates)) for _ in range(RESAMPLES)]
    starts, chances = map(np.array, zip(*draws, strict=True))
    begun = np.maximum.accumulate(places * (chances <= 1 / _block_length(dates)), 1)
    resampled = (np.take_along_axis(starts, begun, 1) + places - begun) % dates
    return torch.from_numpy(resampled.astype(np.int32))
