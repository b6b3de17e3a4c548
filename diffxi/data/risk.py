"""A risk model that the user brings: one covariance matrix, or factors that may change by date."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd


class Factors(NamedTuple):
    """Σ = BBᵀ + diag(D), with the factors' own covariance folded into B."""

    loadings: np.ndarray  # (..., n, k)
    specific_variance: np.ndarray  # (..., n)

    def diagonal(self) -> np.ndarray:
        return (self.loadings**2).sum(-1) + self.specific_variance

    def agrees_with(self, sigma: np.ndarray) -> bool:
        """Whether a matrix is this Σ, judged by its product with one uneven vector."""
        if len(sigma) != len(self.loadings):
            return False
        probe = np.cos(np.arange(len(sigma)))
        product = self.loadings @ (probe @ self.loadings) + self.specific_variance * probe
        return bool(abs(sigma @ probe - product).max() <= 1e-10 * abs(product).max())

    def dense(self) -> np.ndarray:
        return self.loadings @ self.loadings.T + np.diag(self.specific_variance)


@dataclass(frozen=True, eq=False)
class RiskModel:
    """V versions of Σ over m assets. A panel's rows and columns point into them, uncopied."""

    assets: list[str]
    source: np.ndarray | Factors  # a matrix (m, m), or factors (V, m, k) with NaN if not covered
    version: np.ndarray  # (T + 1,): which is in force on each row, or −1 before the first
    place: np.ndarray  # (n,): where each asset stands among `assets`, or −1
    # A user's own factors, whose loadings `source` then has as they were given.
    factors: tuple[str, ...] = ()
    factor_covariance: np.ndarray | None = None  # (V, k, k)

    @classmethod
    def fixed(
        cls, sigma: np.ndarray | Factors, covered: list[str], assets: list[str], dates: int
    ) -> "RiskModel":
        """One Σ of the `covered` assets, in force on every row of a panel."""
        if isinstance(sigma, Factors):
            sigma = Factors(sigma.loadings[None], sigma.specific_variance[None])
        place = pd.Index(covered).get_indexer(pd.Index(assets))
        return cls(covered, sigma, np.zeros(dates + 1, int), place)

    @property
    def is_fixed(self) -> bool:
        return len(set(self.version)) == 1

    def on_rows(self, rows: slice | np.ndarray) -> "RiskModel":
        return replace(self, version=self.version[rows])

    def of_assets(self, kept: np.ndarray) -> "RiskModel":
        return replace(self, place=self.place[kept])

    def covers(self, rows: np.ndarray) -> np.ndarray:
        """Whether each asset has a risk on each row, (R, n)."""
        known = (self.version[rows, None] >= 0) & (self.place >= 0)
        if isinstance(self.source, Factors):
            known &= ~np.isnan(self.source.specific_variance[self.version[rows]][:, self.place])
        return known

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """Each asset's on each row (R, n), with NaN where it has none."""
        versions, places = np.unique(self.version[rows], return_inverse=True)
        if isinstance(self.source, Factors):
            own = np.array([self._folded(v, self.place).diagonal() for v in versions])
        else:
            own = np.tile(self.source.diagonal()[self.place], (len(versions), 1))
        return np.where(self.covers(rows), own[places], np.nan)

    def _folded(self, version: int, place: np.ndarray) -> Factors:
        loadings, specific = (part[version, place] for part in self.source)
        if self.factor_covariance is None:
            return Factors(loadings, specific)
        values, vectors = np.linalg.eigh(self.factor_covariance[version])
        return Factors(loadings @ (vectors * np.sqrt(values.clip(0))), specific)

    def at(self, row: int, columns: np.ndarray) -> np.ndarray | Factors:
        """Σ of these assets, which it must cover on that row."""
        version, place = self.version[row], self.place[columns]
        if isinstance(self.source, Factors):
            return self._folded(version, place)
        return self.source[np.ix_(place, place)]

    def tables(self) -> list[pd.DataFrame | pd.Series]:
        """All that it says of the panel's assets, for a digest."""
        place = self.place[self.place >= 0]
        names = [self.assets[each] for each in place]
        if not isinstance(self.source, Factors):
            return [pd.DataFrame(self.source[np.ix_(place, place)], names, names)]
        loadings, specific = self.source
        # A projection stands for the loadings, which can run to gigabytes.
        projected = loadings @ np.cos(np.arange(loadings.shape[-1]))
        parts = (pd.DataFrame(part[:, place], columns=names) for part in (projected, specific))
        covariances = pd.Series(np.ravel(np.asarray(self.factor_covariance, float)))
        return [pd.Series(self.version), *parts, covariances]
