"""Estimates of μ and Σ from returns (dates, assets), oldest first."""

import numpy as np

from diffxi.errors import DataError


def _recency(count: int, half_life: float | None) -> np.ndarray:
    """Weights that sum to one, newest last: equal, or halving every `half_life` periods."""
    weights = 0.5 ** (np.arange(count)[::-1] / half_life) if half_life else np.ones(count)
    return weights / weights.sum()


def latest_mean(returns: np.ndarray, window: int, half_life: float | None = None) -> np.ndarray:
    """The estimate for the period after the last row, from the values that the window has."""
    recent = returns[-window:]
    weights, present = _recency(window, half_life), ~np.isnan(recent)
    return weights @ np.where(present, recent, 0) / (weights @ present)


def trailing_means(returns: np.ndarray, window: int, half_life: float | None = None) -> np.ndarray:
    """Row t is the mean of the `window` rows before t. The first `window` rows are NaN."""
    means = np.full(returns.shape, np.nan)
    if len(returns) > window:
        weights = _recency(window, half_life)
        for asset, column in enumerate(returns[:-1].T):
            means[window:, asset] = np.correlate(column, weights)
    return means


def covariance(
    returns: np.ndarray, method: str = "auto", half_life: float | None = None
) -> np.ndarray:
    """Σ by "sample", "ledoit-wolf" or "exponential".

    "auto" shrinks when there are fewer than two dates an asset, where the sample covariance
    shows portfolios as far safer than they are. `half_life` defaults to a quarter of the dates.
    """
    dates, assets = returns.shape
    if dates < 2:
        raise DataError(f"A covariance needs at least 2 dates, and there are {dates}. Give more.")
    returns, unexplained = _without_gaps(returns)
    if method == "ledoit-wolf" or (method == "auto" and dates < 2 * assets):
        from sklearn.covariance import ledoit_wolf

        sigma = ledoit_wolf(returns)[0]
    else:
        weights = _recency(dates, half_life or dates / 4) if method == "exponential" else None
        sigma = np.atleast_2d(np.cov(returns.T, aweights=weights))
    return (sigma + sigma.T) / 2 + np.diag(unexplained)


def _without_gaps(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns with each gap set by a regression on the market, and the variance that this omits.

    A young asset thus keeps its volatility and its beta, the others keep all their history, and
    Σ stays positive semidefinite, which pairwise estimates do not.
    """
    missing = np.isnan(returns)
    unexplained = np.zeros(returns.shape[1])
    if not missing.any():
        return returns, unexplained
    traded = ~missing.all(1)
    filled, missing = returns[traded], missing[traded]
    design = np.column_stack([np.ones(len(filled)), np.nanmean(filled, 1)])
    for asset in np.flatnonzero(missing.any(0)):
        gaps = missing[:, asset]
        line = design @ np.linalg.lstsq(design[~gaps], filled[~gaps, asset])[0]
        residuals = (filled[:, asset] - line)[~gaps]
        unexplained[asset] = gaps.mean() * (residuals @ residuals) / max(len(residuals) - 2, 1)
        filled[gaps, asset] = line[gaps]
    return filled, unexplained
