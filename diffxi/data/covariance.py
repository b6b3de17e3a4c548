"""Estimates of Σ from returns (dates, assets), oldest first, which may have gaps."""

import copy
from typing import Any

import numpy as np

from diffxi.data.averages import recency
from diffxi.data.risk import Factors
from diffxi.data.sharing import shared
from diffxi.errors import DataError, InputError

# The least share of an asset's variance that is its own, so that factors never seem to hedge all.
_LEAST_SPECIFIC = 0.02
BLEND_HALF_LIVES = (0.5, 2.0, 8.0)  # in years
_RIDGE = 0.05  # of each asset's variance about the average asset, which the blend adds to its own
_SHRINKAGES = np.geomspace(0.003, 0.99, 24)  # that cross-validation tries
_POWER_STEPS = 12
_LEAST_UNSHARED, _ROUNDING = 1e-4, 1e-10


@shared
def covariance(
    returns: np.ndarray, method: str = "auto", half_life: float | None = None
) -> np.ndarray:
    """Σ by "sample", "ledoit-wolf" or "exponential".

    "auto" shrinks when there are fewer than two dates an asset, where the sample covariance
    shows portfolios as far safer than they are. `half_life` defaults to a quarter of the dates.
    """
    returns, unexplained = _filled(returns)
    dates, assets = returns.shape
    if method == "ledoit-wolf" or (method == "auto" and dates < 2 * assets):
        sigma = _ledoit_wolf(returns)
    else:
        weights = recency(dates, half_life or dates / 4) if method == "exponential" else None
        sigma = np.atleast_2d(np.cov(returns.T, aweights=weights))
    return (sigma + sigma.T) / 2 + np.diag(unexplained)


@shared
def blend(returns: np.ndarray, periods_per_year: float) -> np.ndarray:
    """The mean of three exponentially weighted estimates, which follows risk as it changes.

    The recent one rests on few dates, so the diagonal is raised, lest some mix of assets seem safe.
    """
    returns, unexplained = _filled(returns)
    sigma = np.zeros((returns.shape[1],) * 2)
    for years in BLEND_HALF_LIVES:
        weights = recency(len(returns), years * max(periods_per_year, 4))
        weights /= weights.sum()
        centred = (returns - weights @ returns) * np.sqrt(weights)[:, None]
        sigma += centred.T @ centred / (1 - weights @ weights) / len(BLEND_HALF_LIVES)
    relative = sigma.diagonal() - 2 * sigma.mean(0) + sigma.mean()
    return sigma + np.diag(_RIDGE * relative.clip(0) + unexplained)


@shared
def shrunk(
    returns: np.ndarray, periods_per_year: float, most_factors: int | None = None
) -> Factors:
    """A recency-weighted Σ: one common factor, and the shrunk principal components of the rest.

    The common factor is the market, if there is one. Were it shrunk, a long book would seem too
    safe. The shrinkage is the one that best predicts each date from the others, and what it takes
    goes to the diagonal, so each asset keeps its variance. A component counts only as far as it
    stands above that diagonal, and so the data also choose the number of factors.
    """
    returns = returns[~np.isnan(returns).all(1)]
    lives = np.array(BLEND_HALF_LIVES) * max(periods_per_year, 4)
    weights = np.mean([w / w.sum() for w in (recency(len(returns), h) for h in lives)], 0)
    returns, unexplained = _filled(returns, weights)
    centred = (returns - weights @ returns) * np.sqrt(weights / (1 - weights @ weights))[:, None]
    rounding = _ROUNDING * abs(returns).max(0)
    common = _leading_component(_standardised(centred, rounding))
    betas = common @ centred
    residuals = centred - np.outer(common, betas)
    scores = _standardised(residuals, rounding)
    eigenvalues, by_date = _principal_components(scores)
    shrinkage = _cross_validated(eigenvalues, by_date, weights, int(scores.any(0).sum()))
    kept = 1 - shrinkage - shrinkage / eigenvalues
    kept = kept[kept > 0][:most_factors]
    loadings = np.c_[betas, residuals.T @ by_date[:, : len(kept)] * np.sqrt(kept)]
    variances = (centred**2).sum(0)
    specific = np.maximum(variances - (loadings**2).sum(1), _LEAST_UNSHARED * variances)
    return Factors(loadings, specific + unexplained)


def _standardised(columns: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Each with a length of 1, or of 0 if it is nothing but rounding."""
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > rounding, lengths, np.inf)


def _leading_component(scores: np.ndarray) -> np.ndarray:
    """Its unit vector over the dates, by power iteration. Where none leads, any near it will do."""
    component = scores @ (1 + np.cos(np.arange(scores.shape[1])) / 1e3)  # pairs must not cancel
    for _ in range(_POWER_STEPS):
        component = scores @ (component @ scores)
        component /= np.linalg.norm(component) or 1.0
    return component


def _principal_components(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared singular values (r,) that are not zero, falling, with their left vectors."""
    is_wide = scores.shape[1] > len(scores)
    values, vectors = np.linalg.eigh(scores @ scores.T if is_wide else scores.T @ scores)
    kept = np.flatnonzero(values > _ROUNDING * values[-1])[::-1]
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if is_wide else scores @ vectors / np.sqrt(values)


def _cross_validated(
    eigenvalues: np.ndarray, by_date: np.ndarray, weights: np.ndarray, assets: int
) -> float:
    """The δ with which (1 − δ)·C + δ·I best predicts each date, when it is left out of C.

    The measure is the normal likelihood. Leaving a date out changes C by rank one, so one
    decomposition serves every date and every δ.
    """
    kept, rest = 1 - _SHRINKAGES, 1 - weights[:, None]
    spectra = np.outer(eigenvalues, kept) + _SHRINKAGES
    distances = (by_date**2 * eigenvalues) @ (1 / spectra) / rest  # (dates, δ)
    remaining = (1 - kept * distances).clip(_ROUNDING)  # of the determinant, without that date
    log_determinants = np.log(spectra).sum(0) + (assets - len(eigenvalues)) * np.log(_SHRINKAGES)
    losses = log_determinants + weights @ np.log(remaining) + (distances / remaining / rest).sum(0)
    # Between the grid's points too, or a step from one to the next would be traded on.
    best = int(losses.argmin().clip(1, len(losses) - 2))
    before, at, after = losses[best - 1 : best + 2]
    bend = before - 2 * at + after
    place = best + (before - after) / (2 * bend) if bend > 0 else losses.argmin()
    return float(np.exp(np.interp(place, np.arange(len(losses)), np.log(_SHRINKAGES))))


def by_estimator(returns: np.ndarray, estimator: Any) -> np.ndarray:
    """Σ from a fresh copy of an object with scikit-learn's `fit` and `covariance_`."""
    returns, unexplained = _filled(returns)
    fitted, name = copy.deepcopy(estimator), type(estimator).__name__
    fitted.fit(returns)
    sigma = np.array(getattr(fitted, "covariance_", np.nan), float)
    if sigma.shape != (returns.shape[1],) * 2 or not np.isfinite(sigma).all():
        raise InputError(
            f"After fit on {len(returns)} dates of {returns.shape[1]} assets, {name}.covariance_ "
            f"must be a finite matrix of that many assets. Its shape is {sigma.shape}."
        )
    return sigma + np.diag(unexplained)


@shared
def statistical_factors(returns: np.ndarray, factors: int) -> Factors:
    """The leading principal components of the correlations. Each asset keeps its variance.

    There is at most one factor for three dates, and one fewer than there are assets.
    """
    returns, unexplained = _filled(returns)
    dates, assets = returns.shape
    count = min(factors, dates // 3, assets - 1)
    volatility = returns.std(0, ddof=1)
    scores = (
        (returns - returns.mean(0)) / np.where(volatility > 0, volatility, 1) / (dates - 1) ** 0.5
    )
    wide = assets > dates
    values, vectors = np.linalg.eigh(scores @ scores.T if wide else scores.T @ scores)
    values, vectors = values[::-1].clip(0), vectors[:, ::-1][:, :count]
    loadings = scores.T @ vectors if wide else vectors * np.sqrt(values[:count])
    # A sample's leading eigenvalues also hold noise, of about the size of those left over.
    noise = values[count:].sum() / max(min(dates - 1, assets) - count, 1)
    loadings = loadings * np.sqrt((1 - noise / np.maximum(values[:count], 1e-300)).clip(0))
    specific = (1 - (loadings**2).sum(1)).clip(_LEAST_SPECIFIC)
    return Factors(loadings * volatility[:, None], specific * volatility**2 + unexplained)


def _ledoit_wolf(returns: np.ndarray) -> np.ndarray:
    """scikit-learn's estimate, to which a test holds it.

    Its own takes ten times as long on 60 dates of 49 assets, and a backtest needs thousands.
    """
    dates, assets = returns.shape
    centred = returns - returns.mean(0)
    sample = centred.T @ centred / dates
    target = np.trace(sample) / assets * np.eye(assets)
    distance = ((sample - target) ** 2).sum()
    error = (((centred**2).sum(1) ** 2).mean() - (sample**2).sum()) / dates
    shrinkage = min(error / distance, 1) if distance > 0 else 0
    return (1 - shrinkage) * sample + shrinkage * target


def _filled(
    returns: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns with each gap set by a regression on the market, and the variance that this omits.

    A young asset thus keeps its volatility and its beta, the others keep all their history, and
    Σ stays positive semidefinite, which pairwise estimates do not. `weights`, which sum to 1, are
    those that the estimate will give the dates on which any asset has a return.
    """
    present = ~np.isnan(returns)
    if (fewest := present.sum(0).min()) < 2:
        raise DataError(f"A covariance needs at least 2 dates, and there are {fewest}. Give more.")
    if present.all():
        return returns, np.zeros(returns.shape[1])
    traded = present.any(1)
    present, known = present[traded], np.where(present, returns, 0)[traded]
    counts, market = present.sum(0), known.sum(1) / present.sum(1)
    moves = market[:, None] - market @ present / counts
    spread = (present * moves**2).sum(0)
    line = known.sum(0) / counts + moves * (known * moves).sum(0) / np.where(spread, spread, 1)
    residual = (present * (known - line) ** 2).sum(0) / np.maximum(counts - 2, 1)
    observed = counts / len(known) if weights is None else weights @ present
    return np.where(present, known, line), (1 - observed).clip(0) * residual
