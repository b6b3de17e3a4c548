"""The periods that a fit has seen, so that it is never tested on them."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from diffxi.data.panel import Panel
from diffxi.data.spans import spans


@dataclass(frozen=True)
class SeenPeriods:
    """Dated returns are known by their last date, and undated ones by a checksum of each row."""

    last_date: str | None = None
    assets: tuple[str, ...] = ()  # of undated returns, as their checksums take them
    checksums: tuple[int, ...] = ()

    @classmethod
    def of(cls, panel: Panel) -> Self:
        if panel.dated:
            return cls(panel.when(-1))
        eventful = panel.returns[np.nan_to_num(panel.returns).any(1)]
        return cls(None, tuple(panel.assets), tuple(_checksums(eventful)))

    def first_unseen(self, panel: Panel) -> int | None:
        """The row after the last that was seen, or None if the panel cannot show which that is."""
        if self.last_date and panel.dated:
            # By its beginning, since one month may be named by its first day or by its last.
            periods = spans(pd.DatetimeIndex(panel.dates).tz_localize(None))
            last = pd.Timestamp(self.last_date).tz_localize(None)
            return int((periods.begins[periods.places[:-1]] <= last).sum())
        if not self.checksums or not set(self.assets) <= set(panel.assets):
            return None
        rows = _checksums(panel.returns[:, panel.columns(list(self.assets))])
        return int(np.flatnonzero(np.isin(rows, self.checksums)).max(initial=-1)) + 1


def _checksums(returns: np.ndarray) -> list[int]:
    """Of each row, rounded so that a change of unit or of file format leaves it the same."""
    rounded = np.rint(1e5 * np.nan_to_num(returns) + 1 / np.pi).astype("<i8", order="C")
    return [zlib.crc32(row) for row in rounded]
