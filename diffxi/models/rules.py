"""Published ways to choose ξ without training, from the assets' variances (n,) and a window N."""

from collections.abc import Callable

import numpy as np


def spread(estimates: np.ndarray) -> float:
    """How far estimates (T, n) differ between assets: the natural size of √ξ."""
    return float(np.sqrt(estimates.var(1).mean())) or 1.0


def kappa_grid(typical_spread: float, assets: float) -> np.ndarray:
    """Values of κ from Markowitz, at zero, to nearly equal weights, which take √n spreads."""
    return typical_spread * np.r_[0, np.geomspace(1 / 8, 32 * np.sqrt(assets), 11)]


def paper_xi(variances: np.ndarray, window: int) -> np.ndarray:
    """ξ = (0.5/N)², from Cornuéjols, Elçi and Köppe. It is meant for monthly fractions."""
    return np.full(len(variances), (0.5 / window) ** 2)


def markowitz_xi(variances: np.ndarray, window: int) -> np.ndarray:
    return np.zeros(len(variances))


def inverse_variance_xi(variances: np.ndarray, kappa: float) -> np.ndarray:
    """ξᵢ ∝ 1/σᵢ², from Cornuéjols, Elçi and Patil, scaled to a geometric mean of κ²."""
    # A riskless asset counts as very calm, not as infinitely so.
    logs = np.log(np.maximum(variances, 1e-6 * variances.mean() or 1.0))
    return kappa**2 * np.exp(logs.mean() - logs)


def chi_square_xi(variances: np.ndarray, window: int) -> np.ndarray:
    """ξᵢ = χ²ₙ(0.95)·σᵢ²/N: the 95% confidence ellipsoid of the mean, skfolio's default."""
    from scipy.special import chdtri

    return chdtri(len(variances), 0.05) * variances / window


# The rules that need no tuning.
RULES: dict[str, Callable[..., np.ndarray]] = {
    "markowitz": markowitz_xi,
    "paper_rule": paper_xi,
    "chi_square": chi_square_xi,
}
