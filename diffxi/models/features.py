"""What a model of ξ may know of an asset on a date. Built-in features use the past alone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diffxi.data import averages
from diffxi.data.estimators import Estimators
from diffxi.data.panel import Panel
from diffxi.data.sharing import shared

RETURN_VARIANCE = "return variance"  # of the return less the other assets' mean
RECENT_VARIANCE = "recent over usual variance"
TOTAL_VARIANCE = "total over own variance"
FORECAST_VARIANCE = "forecast variance"
HISTORY = "length of history"
OF_RETURNS = (RETURN_VARIANCE, RECENT_VARIANCE, TOTAL_VARIANCE, HISTORY)
BUILT_IN = (*OF_RETURNS, FORECAST_VARIANCE)
OF_ERRORS = re.compile(r"(?i)(st(andar)?d|forecast).?(err|dev)|uncertain|^(s\.?e\.?|errors?)$")

# In years: the half-lives of the usual and the recent variance, and a history that counts as full.
_USUAL, _RECENT, _FULL_HISTORY = 3.0, 1 / 3, 10.0
RETURN_SLOPE_WIDTH, FORECAST_SLOPE_WIDTH = 0.7, 2.0  # of the priors on features' slopes
_OUTLIER = 4.0  # standardised values are clipped here


@dataclass(frozen=True)
class Feature:
    """How a feature is standardised, which is settled on the training dates."""

    name: str
    logged: bool = True
    spread: float = 1.0  # its typical distance from the date's median, after any logarithm

    @classmethod
    def fitted(cls, name: str, values: np.ndarray, logged: bool | None = None) -> "Feature | None":
        """From values (R, n), NaN where unknown. None if they never differ between assets."""
        logged = (name in BUILT_IN or is_positive(values)) if logged is None else logged
        distances = np.abs(cls(name, logged).centred(values))
        distances = distances[distances > 0]
        if not distances.size:
            return None
        if name in BUILT_IN and logged:
            return cls(name)
        return cls(name, logged, 1.4826 * float(np.median(distances)))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values (R, n), or their logarithms, less each date's median."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self.logged:
            values = np.log(np.where(values > 0, values, np.nan))
        ordered, counts = np.sort(values, 1), (~np.isnan(values)).sum(1, keepdims=True)
        rows = np.arange(len(values))[:, None]
        return values - (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """As the model reads them. A gap counts as typical."""
        scores = self.centred(values) / self.spread
        return np.where(np.isnan(scores), 0.0, scores.clip(-_OUTLIER, _OUTLIER))

    @property
    def step(self) -> tuple[str, float]:
        """A change in it that people can picture, and that change once standardised."""
        if self.logged:
            return "doubling", float(np.log(2)) / self.spread
        return f"rising by {self.spread:.3g}", 1.0

    @property
    def is_standard_error(self) -> bool:
        return self.logged and OF_ERRORS.search(self.name) is not None

    @property
    def prior_width(self) -> float:
        """Of its slope. Those of returns should matter less than any that speak of forecasts."""
        return RETURN_SLOPE_WIDTH if self.name in OF_RETURNS else FORECAST_SLOPE_WIDTH

    def change_in(self, values: np.ndarray, stored_median: float) -> str | None:
        """In words, how one date's values (n,) look unlike those of training, if they do."""
        if self.logged and (values <= 0).any():
            return (
                f"was positive in training, and {(values <= 0).sum()} of its values now are not, "
                "as logarithms might not be. They count as missing"
            )
        if self.logged and stored_median > 1:
            median = np.median(values)
            if abs(median - np.log(stored_median)) < min(
                self.spread, abs(median - stored_median) / 4
            ):
                return "is now about the logarithm of what it was in training"
        # A change of unit moves no logarithm's distance from the median, but scales any other.
        spread = 1.4826 * np.nanmedian(np.abs(self.centred(values[None]))) / self.spread
        if spread > 10 or 0 < spread < 0.03:
            return (
                f"differs between assets {spread:.3g} times as much as in training, so it looks "
                "to be in other units"
            )
        return None


def is_positive(values: np.ndarray) -> bool:
    """Whether a feature is, apart from a stray zero or a code such as −999, which are gaps."""
    known = values[np.isfinite(values)]
    return known.size > 0 and bool((known > 0).mean() > 0.98)


@shared
def _variances(returns: np.ndarray, rows: np.ndarray, year: float) -> tuple[np.ndarray, ...]:
    """The usual variance about the other assets, and the recent and the total one over that."""
    usual_life, recent_life = max(_USUAL * year, 6), max(_RECENT * year, 2)
    own = averages.relative(returns)
    usual, recent = averages.past_variances(own, rows, usual_life, recent_life)
    (total,) = averages.past_variances(returns, rows, usual_life)
    return usual, averages.ratio(recent, usual), averages.ratio(total, usual)


def feature_values(
    names: Sequence[str], panel: Panel, rows: np.ndarray, estimators: Estimators
) -> dict[str, np.ndarray]:
    """The values (R, n) of those of the named features that are in the panel, or else built in."""
    year, past = panel.periods_per_year or 12, panel.returns[: rows[-1]]
    values: dict[str, np.ndarray] = {}
    if {RETURN_VARIANCE, RECENT_VARIANCE, TOTAL_VARIANCE} & set(names):
        of_returns = RETURN_VARIANCE, RECENT_VARIANCE, TOTAL_VARIANCE
        values |= zip(of_returns, _variances(past, rows, year), strict=True)
    if FORECAST_VARIANCE in names:
        means = estimators.means(panel, np.arange(rows[-1]))
        if estimators.information_coefficient is not None:
            means = averages.z_scores(means)
        (values[FORECAST_VARIANCE],) = averages.past_variances(means, rows, _FULL_HISTORY * year)
    if HISTORY in names:
        values[HISTORY] = averages.past_sums(~np.isnan(past), rows).clip(1, _FULL_HISTORY * year)
    values |= {name: own[rows] for name, own in panel.features.items()}
    return {name: values[name] for name in names if name in values}
