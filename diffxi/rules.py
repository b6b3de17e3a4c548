"""Ways to choose ξ without training. Σ is (n, n), and N is the estimation window."""

from collections.abc import Callable

import numpy as np


def spread(estimates: np.ndarray) -> float:
    """How far estimates (T, n) differ between assets: the natural size of √ξ."""
    return float(np.sqrt(estimates.var(1).mean())) or 1.0


def kappa_grid(estimates: np.ndarray) -> np.ndarray:
    """Values of κ from Markowitz, at zero, to nearly equal weights, which take √n spreads."""
    return spread(estimates) * np.r_[0, np.geomspace(1 / 8, 32 * np.sqrt(estimates.shape[1]), 11)]


def paper_xi(sigma: np.ndarray, window: int) -> np.ndarray:
    """ξ = (0.5/N)², from Cornuéjols, Elçi and Köppe. It is meant for monthly fractions."""
    return np.full(len(sigma), (0.5 / window) ** 2)


def inverse_variance_xi(sigma: np.ndarray, kappa: float) -> np.ndarray:
    """ξᵢ ∝ 1/σᵢ², from Cornuéjols, Elçi and Patil, scaled to a geometric mean of κ²."""
    return kappa**2 * np.exp(-centred_log(sigma.diagonal()))


def chi_square_xi(sigma: np.ndarray, window: int) -> np.ndarray:
    """ξᵢ = χ²ₙ(0.95)·σᵢ²/N: the 95% confidence ellipsoid of the mean, skfolio's default."""
    from scipy.special import chdtri

    return chdtri(len(sigma), 0.05) * sigma.diagonal() / window


def centred_log(variances: np.ndarray) -> np.ndarray:
    """log σᵢ² less its mean. A riskless asset counts as very calm, not as infinitely so."""
    logs = np.log(np.maximum(variances, 1e-6 * variances.mean() or 1.0))
    return logs - logs.mean()


# The rules that need no tuning, as functions of Σ and N.
RULES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "markowitz": lambda sigma, _: np.zeros(len(sigma)),
    "paper_rule": paper_xi,
    "chi_square": chi_square_xi,
}
