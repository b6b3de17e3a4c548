"""Averages of tables (dates, assets) with gaps. The one for row t uses only the rows before t."""

import numpy as np


def recency(count: int, half_life: float | None) -> np.ndarray:
    """Weights with the newest last: equal, or halving every `half_life` periods."""
    return 0.5 ** (np.arange(count)[::-1] / half_life) if half_life else np.ones(count)


def trailing_means(
    values: np.ndarray, rows: np.ndarray, window: int, half_life: float | None = None
) -> np.ndarray:
    """The mean (R, n) of the values in the window before each row; NaN if it is short or empty."""
    weights, means = recency(window, half_life), np.full((len(rows), values.shape[1]), np.nan)
    for place, row in enumerate(rows):
        if row >= window:
            recent = values[row - window : row]
            present = ~np.isnan(recent)
            means[place] = ratio(weights @ np.where(present, recent, 0), weights @ present)
    return means


def past_sums(values: np.ndarray, rows: np.ndarray, half_life: float | None = None) -> np.ndarray:
    """The sum (R, n) of all the values before each of the rising `rows`, discounted by age."""
    weights, decay = recency(rows[-1], half_life), 0.5 ** (1 / half_life) if half_life else 1.0
    sums, total, done = np.empty((len(rows), values.shape[1])), np.zeros(values.shape[1]), 0
    for place, row in enumerate(rows):
        fresh = row - done
        total = decay**fresh * total + weights[len(weights) - fresh :] @ values[done:row]
        sums[place], done = total, row
    return sums


def past_variances(values: np.ndarray, rows: np.ndarray, half_life: float) -> np.ndarray:
    """The exponentially weighted variance (R, n) before each row; NaN with under three values."""
    present = ~np.isnan(values)
    known = np.where(present, values, 0)
    moments = past_sums(np.hstack([present, known, known**2]), rows, half_life)
    weight, first, second = np.hsplit(moments, 3)
    variances = ratio(second, weight) - ratio(first, weight) ** 2
    return np.where(past_sums(present, rows) >= 3, variances.clip(0), np.nan)


def relative(values: np.ndarray) -> np.ndarray:
    """Each value less the mean of its date."""
    present = ~np.isnan(values)
    return values - ratio(np.where(present, values, 0).sum(1), present.sum(1))[:, None]


def z_scores(values: np.ndarray) -> np.ndarray:
    """Each date's values with a mean of 0 and a standard deviation of 1, or 0 if all are equal."""
    centred = relative(values)
    spread = np.sqrt(ratio(np.nansum(centred**2, 1), (~np.isnan(values)).sum(1)))[:, None]
    return centred / np.where(
        spread > 1e-12 * np.nan_to_num(abs(values)).max(1)[:, None], spread, np.inf
    )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A quotient that is NaN where the divisor is zero."""
    return top / np.where(bottom > 0, bottom, np.nan)
