"""Telling an input that has seen its own period's returns from one that predicts them.

The measure is the rank correlation across assets, averaged over the dates. Skill shows in an
input's level. A leak shows above all in its change since the row before, however long the average
that hides it. docs/training.md gives the thresholds' reasons.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from diffxi.data import averages

# The most that skill is believed to give: in the level, in the change, and in the second's excess.
# A forecast that is drawn afresh each period has 0.71 times its level's in its change.
_MOST_IN_LEVEL = {"return": 0.6, "size of the return": 0.5, "forecast × return": 0.35}
_MOST_IN_CHANGE, _MOST_EXCESS = 0.33, 0.08
_MOST_IN_BLANKS = 0.4
_MOST_IN_STEPS = 0.55  # standard deviations, by which a name that steps up outdoes the others
_STANDARD_ERRORS = 3  # by which a correlation must pass those
_THE_OUTCOME = 0.9  # a level that follows its period so closely is made from it
_MOST_ASSETS = 300  # which measure a correlation to within a few thousandths
_FEWEST_DATES = 24  # for the correlation over time of a single asset
_SHORTEST_STRETCH = 12  # dates that are tested apart from the others
_STANDARD_ERRORS_OF_A_STRETCH = 4  # since many stretches are tried


class Leak(NamedTuple):
    evidence: str  # in words, of the input as a plural
    is_certain: bool = False  # no skill could explain it
    periods_ahead: int = 0  # of its own, up to which the input seems to have seen
    rows: tuple[int, int] | None = None  # the first and last that show it best, if not all do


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
    if leak := _in_gaps(values, returns):
        return leak
    # A month's leak hardly shows in any one of its days, so each new row gets all that it spans.
    is_new = (~np.isnan(values[1:]) & (values[1:] != values[:-1])).any(1)
    starts = np.flatnonzero(np.r_[~np.isnan(values[:1]).all(1), is_new])
    if len(starts) < 3:
        return None
    outcomes = [("return", returns[starts])] if len(starts) < len(returns) / 2 else []
    values, returns = values[starts], np.add.reduceat(returns, starts)
    outcomes += [("return", returns)]
    outcomes += [("size of the return", abs(x)) for x in (returns, averages.relative(returns))]
    if forecasts is not None:
        outcomes += [("forecast × return", forecasts[starts][:, some] * returns)]
    logged = np.log(np.where(values > 0, values, np.nan)) if np.nanmin(values) >= 0 else values
    if np.isnan(logged).sum() > np.isnan(values).sum() + values.size / 4:
        logged = values
    levels, changes = _ranks(values), _ranks(np.diff(logged, axis=0, prepend=np.nan).round(12))
    ranked = [(name, _ranks(outcome)) for name, outcome in outcomes]
    leaks = chain(
        (_across_assets(levels, changes, outcome, name) for name, outcome in ranked),
        (_in_steps(values, outcome) for name, outcome in ranked if name == "return"),
        (_in_a_stretch(levels, changes, outcome, name, starts) for name, outcome in ranked),
    )
    return next(filter(None, leaks), None) or _in_one_asset(values, returns)


def _across_assets(
    levels: np.ndarray, changes: np.ndarray, outcomes: np.ndarray, name: str
) -> Leak | None:
    (level, level_error), (change, change_error) = (
        _by_lead(x, outcomes) for x in (levels, changes)
    )
    # What lasts, such as a difference in the assets' means, shows in the period after too.
    fleeting = abs(level) - abs(np.roll(level, -1))
    most = _MOST_IN_LEVEL[name]
    follows = fleeting > most + (1 - most**2) * level_error  # a high correlation varies less
    # An honest average of past returns moves with the last of them, and returns may persist.
    echoes = np.sign(change) * change[-1] > abs(change)
    moves = ~echoes & (
        abs(change) > np.fmax(_MOST_IN_CHANGE + change_error, _by_skill(level, most))
    )
    moves[0] |= (
        abs(change[0]) - max(abs(level[0]), abs(change[-1])) > _MOST_EXCESS + change_error[0]
    )
    if not len(leads := np.flatnonzero((follows | moves)[: len(levels) // 2 + 1])):
        return None
    lead = int(leads[-1])
    verb, size = ("follow", level[lead]) if follows[lead] else ("move with", change[lead])
    when = f"{lead} period{'s' * (lead > 1)} later" if lead else "their own period"
    is_certain = bool(lead > 0 or (follows[0] and abs(level[0]) > _THE_OUTCOME))
    return Leak(f"{verb} the {name} of {when} (rank correlation {size:+.2f})", is_certain, lead)


def _by_skill(level: np.ndarray, most: float) -> np.ndarray:
    """The most correlation in the change that skill gives, if it is believed up to `most`."""
    return 0.85 * abs(level).clip(max=most)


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


def _in_steps(values: np.ndarray, outcomes: np.ndarray) -> Leak | None:
    """Few names enter or leave a screen on each date, and the others would dilute their leak."""
    steps = np.sign(np.diff(values, axis=0, prepend=np.nan))
    count = np.count_nonzero(np.nan_to_num(steps * outcomes))
    if not _FEWEST_DATES <= count < (~np.isnan(steps * outcomes)).sum() / 2:
        return None
    own, echo = (np.nansum(steps * x) / count for x in (outcomes, np.roll(outcomes, 1, 0)))
    if abs(own) <= max(_MOST_IN_STEPS + _STANDARD_ERRORS / count**0.5, np.sign(own) * echo):
        return None
    return Leak(f"step with the return of their own period (by {own:+.2f} standard deviations)")


def _in_a_stretch(
    levels: np.ndarray, changes: np.ndarray, outcomes: np.ndarray, name: str, rows: np.ndarray
) -> Leak | None:
    """Honest dates would dilute a leak in the others, as where two files were joined."""
    earlier, later = np.r_[outcomes[1:2], outcomes[:-1]], np.r_[outcomes[1:], outcomes[-2:-1]]
    products = np.array([levels * outcomes, changes * outcomes, levels * later, changes * earlier])
    counts = (~np.isnan(products)).sum(2)
    by_date = averages.ratio(np.nansum(products, 2), counts)
    for doublings in range((len(rows) // _SHORTEST_STRETCH).bit_length()):
        length = _SHORTEST_STRETCH * 2**doublings
        correlations, pairs = (sliding_window_view(x, length, 1) for x in (by_date, counts))
        level, change, lasting, echo = correlations.mean(2)
        # Assets that move together make a date's correlation vary more than their number implies.
        variances = np.fmax(1 / (pairs[:2].mean(2) - 1).clip(1), correlations[:2].var(2, ddof=1))
        level_error, change_error = _STANDARD_ERRORS_OF_A_STRETCH * np.sqrt(variances / length)
        most = _MOST_IN_LEVEL[name]
        following = abs(level) - abs(lasting) - most - (1 - most**2) * level_error
        moving = abs(change) - change_error - np.fmax(_MOST_IN_CHANGE, _by_skill(level, most))
        moving[np.sign(change) * echo > abs(change)] = np.nan
        for verb, sizes, excess in (("follow", level, following), ("move with", change, moving)):
            if (excess > 0).any():
                first = int(np.nanargmax(excess))
                evidence = f"{verb} the {name} of their own period"
                span = rows[first], rows[first + length - 1]
                return Leak(f"{evidence} (rank correlation {sizes[first]:+.2f})", rows=span)
    return None


def _in_gaps(values: np.ndarray, returns: np.ndarray) -> Leak | None:
    """Which assets have a value at all can give their returns away."""
    is_blank = np.isnan(values) & ~np.isnan(returns)
    if (is_blank.any(1) & ~np.isnan(values).all(1)).sum() < _SHORTEST_STRETCH:
        return None
    blanks, outcomes = np.where(np.isnan(returns), np.nan, is_blank), _ranks(returns)
    level, error = _by_lead(averages.z_scores(blanks), outcomes)
    if abs(level[0]) - abs(level[1]) <= _MOST_IN_BLANKS + error[0]:
        leak = _in_steps(blanks, outcomes)
        return leak and Leak(f"have blanks that {leak.evidence}")
    return Leak(f"have blanks that follow their own period's return (correlation {level[0]:+.2f})")


def _in_one_asset(values: np.ndarray, returns: np.ndarray) -> Leak | None:
    """One column that holds its asset's own return would be lost among many."""
    inputs, outcomes = pd.DataFrame(values), pd.DataFrame(returns)
    enough = (inputs.notna() & outcomes.notna()).sum() >= _FEWEST_DATES
    enough &= outcomes.std() > outcomes.std().max() / 10  # the rate on cash is known in advance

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
