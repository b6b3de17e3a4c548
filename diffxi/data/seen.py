"""The periods that a fit has seen, so that it is never tested on them."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from diffxi.data.panel import Panel
from diffxi.data.spans import spans

_MOST_COMPARED = 50  # assets, whose variances tell which returns a Σ came from
_FEWEST_ESTIMATED_FROM = 12  # returns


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

    @classmethod
    def by_risk_model(cls, panel: Panel) -> Self | None:
        """Those that the user's one Σ was estimated from, if its variances give them away."""
        if panel.risk_model is None or not panel.risk_model.is_fixed:
            return None
        variances = panel.risk_model.variances(np.array([0]))[0]
        returns = pd.DataFrame(panel.returns)
        _, distinct = np.unique(variances, return_index=True)
        usable = distinct[(variances[distinct] > 0) & (returns.var().to_numpy()[distinct] > 0)]
        some = usable[:: len(usable) // _MOST_COMPARED + 1]
        if len(some) < 3:
            return None
        variances, returns = variances[some], returns.iloc[:, some]
        if _are_estimated_from(variances, returns[::-1]).any():
            return cls.of(panel)
        rows = np.flatnonzero(_are_estimated_from(variances, returns))
        return cls.of(panel.past(int(rows[-1]) + 1, None)) if len(rows) else None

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


def _are_estimated_from(variances: np.ndarray, returns: pd.DataFrame) -> np.ndarray:
    """For each row, whether the variances (n,) are a line in the sample's up to that row.

    A line, since a change of unit or shrinkage to a common variance leaves it one.
    """
    ratios = returns.expanding(_FEWEST_ESTIMATED_FROM).var().to_numpy() / variances
    basis, _ = np.linalg.qr(np.c_[np.ones(len(variances)), 1 / variances])
    # The fewer the assets, the closer they must agree to rule out chance.
    tolerance = np.clip(1e-24 ** (1 / (len(variances) - 2)), 1e-12, 1e-3)
    return (abs(ratios - ratios @ basis @ basis.T) < tolerance * ratios).all(1)


def _checksums(returns: np.ndarray) -> list[int]:
    """Of each row, rounded so that a change of unit or of file format leaves it the same."""
    rounded = np.rint(1e5 * np.nan_to_num(returns) + 1 / np.pi).astype("<i8", order="C")
    return [zlib.crc32(row) for row in rounded]
