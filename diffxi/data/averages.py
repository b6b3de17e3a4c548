"""Averages of tables (dates, assets) with gaps. The one for row t uses only the rows before t."""

from collections.abc import Iterator

import numpy as np

_ROWS_AT_ONCE = 32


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
    if not half_life:
        parts = values[: rows[0]].sum(0, keepdims=True), values[rows[0] : rows[-1]]
        return np.concatenate(parts, dtype=float).cumsum(0)[rows - rows[0]]
    sums, total, done = np.empty((len(rows), values.shape[1])), np.zeros(values.shape[1]), 0
    # A product with a triangle of weights serves several rows, in place of a step for each.
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[first : first + _ROWS_AT_ONCE, None]
        ages = some - 1 - np.arange(done, some[-1, 0])
        weights = np.where(ages >= 0, 0.5 ** (ages.clip(0) / half_life), 0)
        own = 0.5 ** ((some - done) / half_life) * total + weights @ values[done : some[-1, 0]]
        sums[first : first + len(some)], total, done = own, own[-1], some[-1, 0]
    return sums


def past_variances(
    values: np.ndarray, rows: np.ndarray, *half_lives: float
) -> Iterator[np.ndarray]:
    """Exponentially weighted variances (R, n) before each row; NaN with under three values."""
    present = ~np.isnan(values)
    known, is_enough = np.where(present, values, 0), past_sums(present, rows) >= 3
    powers = present.astype(float), known, known**2
    for half_life in half_lives:
        weight, first, second = (past_sums(each, rows, half_life) for each in powers)
        variances = ratio(second, weight) - ratio(first, weight) ** 2
        yield np.where(is_enough, variances.clip(0), np.nan)


def compounded(returns: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The return from each of the rows `starts` up to the next, or to the end. A gap earns 0."""
    return np.multiply.reduceat(1 + np.nan_to_num(returns), starts) - 1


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
