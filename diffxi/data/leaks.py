"""Telling an input that has seen its own period's returns from one that predicts them.

The measure is the rank correlation across assets, averaged over the dates. Skill shows in an
input's level. A leak shows above all in its change since the row before, however long the average
that hides it. docs/training.md gives the thresholds' reasons.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from diffxi.data import averages

# The most that skill is believed to give: in the level, in the change, and in the second's excess.
_LEVEL, _CHANGE, _EXCESS = 0.45, 0.33, 0.08
_STANDARD_ERRORS = 3  # by which a correlation must pass those
_THE_OUTCOME = 0.75  # a level that follows its period so closely is made from it
_MOST_ASSETS = 300  # which measure a correlation to within a few thousandths
_FEWEST_DATES = 24  # for the correlation over time of a single asset


class Leak(NamedTuple):
    evidence: str  # in words, of the input as a plural
    is_certain: bool = False  # no skill could explain it
    periods_ahead: int = 0  # of its own, up to which the input seems to have seen


def find_leak(
    values: np.ndarray, returns: np.ndarray, forecasts: np.ndarray | None = None
) -> Leak | None:
    """The evidence, if any, that values (T, n) were not known before the returns (T, n).

    Values that speak of `forecasts` (T, n) may also leak through whether those came true.
    """
    values = values[: len(returns)]
    known = np.flatnonzero((np.isfinite(values) & ~np.isnan(returns)).any(0))
    some = known[:: len(known) // _MOST_ASSETS + 1]
    values, returns = np.where(np.isfinite(values), values, np.nan)[:, some], returns[:, some]
    # A month's leak hardly shows in any one of its days, so each new row gets all that it spans.
    is_new = (~np.isnan(values[1:]) & (values[1:] != values[:-1])).any(1)
    starts = np.flatnonzero(np.r_[~np.isnan(values[:1]).all(1), is_new])
    if len(starts) < 3:
        return None
    values, returns = values[starts], np.add.reduceat(returns, starts)
    outcomes = {"return": returns, "size of the return": abs(averages.relative(returns))}
    if forecasts is not None:
        outcomes["forecast × return"] = forecasts[starts][:, some] * returns
    logged = np.log(np.where(values > 0, values, np.nan)) if np.nanmin(values) >= 0 else values
    if np.isnan(logged).sum() > np.isnan(values).sum() + values.size / 4:
        logged = values
    levels, changes = _ranks(values), _ranks(np.diff(logged, axis=0, prepend=np.nan).round(12))
    for name, outcome in outcomes.items():
        if leak := _across_assets(levels, changes, _ranks(outcome), name):
            return leak
    return _in_one_asset(values, returns)


def _across_assets(
    levels: np.ndarray, changes: np.ndarray, outcomes: np.ndarray, name: str
) -> Leak | None:
    level, level_error = _by_lead(levels, outcomes)
    change, change_error = _by_lead(changes, outcomes)
    # What lasts, such as a difference in the assets' means, shows in the next period too.
    if (own := abs(level[0]) - abs(level[1])) > _LEVEL + level_error[0]:
        evidence = f"follow the {name} of their own period (rank correlation {level[0]:+.2f})"
        return Leak(evidence, own > _THE_OUTCOME)
    # An honest average of past returns moves with the last of them, and returns may persist.
    echoes = np.sign(change) * change[-1] > abs(change)
    leads = np.flatnonzero((abs(change) > _CHANGE + change_error) & ~echoes)
    if later := leads[leads < len(levels) // 2].max(initial=0):
        evidence = f"move with the {name} of {later} periods later"
        return Leak(f"{evidence} (rank correlation {change[later]:+.2f})", True, int(later))
    excess = abs(change[0]) - max(abs(level[0]), abs(change[-1]))
    if 0 in leads or excess > _EXCESS + change_error[0]:
        return Leak(f"move with the {name} of their own period (rank correlation {change[0]:+.2f})")
    return None


def _by_lead(inputs: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean correlation with the outcome of k rows later, and the margin for chance, by k.

    A negative k counts from the end. Fourier transforms give every k at once.
    """
    size = 2 * len(inputs)

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        spectra = np.fft.rfft(left, size, 0).conj() * np.fft.rfft(right, size, 0)
        return np.fft.irfft(spectra.sum(1), size)

    counted, present = (~np.isnan(x) & np.nan_to_num(x).any(1)[:, None] for x in (inputs, outcomes))
    pairs = summed(counted, present).round().clip(1)
    freedom = pairs - summed(counted.any(1)[:, None], present.any(1)[:, None]).round()
    products = summed(np.nan_to_num(inputs), np.nan_to_num(outcomes))
    return products / pairs, _STANDARD_ERRORS / np.sqrt(freedom.clip(1))


def _in_one_asset(values: np.ndarray, returns: np.ndarray) -> Leak | None:
    """One column that holds its asset's own return would be lost among many."""
    inputs, outcomes = pd.DataFrame(values), pd.DataFrame(returns)
    enough = (inputs.notna() & outcomes.notna()).sum() >= _FEWEST_DATES

    def over_time(outcomes: pd.DataFrame) -> np.ndarray:
        paired = inputs.notna() & outcomes.notna()
        scores = (averages.z_scores(x.where(paired).to_numpy().T) for x in (inputs, outcomes))
        return abs(np.nansum(np.multiply(*scores), 1)) / paired.sum().clip(1).to_numpy()

    own = over_time(outcomes)
    if (suspect := enough & (own > 0.9) & (over_time(outcomes.shift(-1)) < 0.5)).any():
        closest = own[suspect].max()
        return Leak(f"follow one asset's return of their own period (correlation {closest:.2f})")
    return None


def _ranks(values: np.ndarray) -> np.ndarray:
    return averages.z_scores(pd.DataFrame(values).rank(axis=1).to_numpy())
