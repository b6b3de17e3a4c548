"""Who can be bought on a date, and its μ̂ and Σ, all from the rows before it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from diffxi.data import averages
from diffxi.data.covariance import blend, by_estimator, covariance, shrunk, statistical_factors
from diffxi.data.panel import Panel
from diffxi.data.risk import Factors
from diffxi.errors import InputError

# Returns that an asset needs for an estimate of its risk, unless that is over half of the dates.
FEWEST_BESIDE_FORECASTS, FEWEST_BESIDE_MEANS = 24, 12
# Past this many assets the default Σ has factors, under which a solve costs n, not n³.
MOST_FOR_DENSE = 100
FACTORS = 10
_DENSE_OR_FACTORS = "shrunk", "blend", "auto"
OWN = "own"  # in place of a method's name, for an estimator that the user gave


@dataclass(frozen=True)
class Estimators:
    window: int  # N, of the trailing mean, which forecasts replace
    mean_half_life: float | None = None
    covariance: str = "auto"
    covariance_half_life: float | None = None
    factors: int | None = None
    information_coefficient: float | None = None  # set if the forecasts are scores
    most_for_dense: float = MOST_FOR_DENSE
    needs_last_return: bool = True  # of an asset that has a forecast
    estimator: Any = None  # the user's own of Σ, which no file holds

    def means(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """The forecasts or trailing means (R, n), with NaN where there is none."""
        if panel.forecasts is not None:
            return panel.forecasts[rows]
        return averages.trailing_means(panel.returns, rows, self.window, self.mean_half_life)

    def listed(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """Whether each asset can be bought (R, n): it is investable, and has a μ̂."""
        investable = self.investable(panel, rows)
        if panel.forecasts is None:
            return investable
        return investable & ~np.isnan(panel.forecasts[rows])

    def investable(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """Whether each asset (R, n) is still trading, and has enough returns or a known risk."""
        present = ~np.isnan(panel.returns[: rows[-1]])
        counts, trailing = averages.past_sums(present, rows), panel.forecasts is None
        trading = counts >= (self.window if trailing else 1)
        if trailing or self.needs_last_return:
            trading &= panel.survived(rows - 1)
        fewest = FEWEST_BESIDE_MEANS if trailing else FEWEST_BESIDE_FORECASTS
        has_risk = counts >= max(min(fewest, len(panel) // 2), 3)
        if model := panel.risk_model:
            has_risk = np.where(model.version[rows, None] >= 0, model.covers(rows), has_risk)
        return trading & has_risk

    def variances(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """Each asset's (R, n), for rows that get no whole Σ. A gap takes the row's mean."""
        year = panel.periods_per_year or 12
        (own,) = averages.past_variances(panel.returns, rows, max(2 * year, 6))
        if panel.risk_model:
            given = panel.risk_model.variances(rows)
            own = np.where(np.isnan(given), own, given)
        typical = np.nansum(own, 1) / (~np.isnan(own)).sum(1).clip(1)
        return np.where(np.isnan(own), typical[:, None], own)

    def uses_factors(self, panel: Panel) -> bool:
        if panel.risk_model:
            return isinstance(panel.risk_model.source, Factors)
        if self.covariance in _DENSE_OR_FACTORS and len(panel.assets) > self.most_for_dense:
            return bool((~np.isnan(panel.returns)).any(0).sum() > self.most_for_dense)
        return self.covariance == "factor"

    def sigma(
        self, panel: Panel, row: int, columns: np.ndarray, as_factors: bool
    ) -> np.ndarray | Factors:
        """Σ of these assets for that row: the user's own once it begins, or else an estimate."""
        if panel.risk_model and panel.risk_model.version[row] >= 0:
            return panel.risk_model.at(row, columns)
        past, year = panel.returns[:row, columns], panel.periods_per_year or 12
        if self.covariance == "shrunk":
            if as_factors:
                return shrunk(past, year, affordable_factors(len(columns)))
            return shrunk(past, year).dense()
        if as_factors:
            return statistical_factors(past, self.factors or FACTORS)
        if self.covariance == OWN:
            if self.estimator is None:
                raise InputError(
                    "This Ξ's Σ comes from your own estimator, which no file holds. Give it "
                    "again: diffxi.load(path, covariance=estimator). A backtest then has `export`, "
                    "and allocate can keep the stored Σ with --no-refresh-sigma."
                )
            return by_estimator(past, self.estimator)
        if self.covariance == "blend":
            return blend(past, year)
        # Early rows would be singular only because the past is still short, and teach nothing.
        warming_up = row <= len(columns) < len(panel)
        method = "ledoit-wolf" if warming_up else self.covariance
        return covariance(past, method, self.covariance_half_life)


def affordable_factors(assets: int) -> int:
    """The most that keep a solve, at assets × factors², to the cost of the largest dense Σ.

    Just past that size this leaves none out, so the estimate does not jump there.
    """
    return max(round((MOST_FOR_DENSE**3 / assets) ** 0.5), FACTORS)
