"""Made-up data: the built-in market, and forecasts whose quality is known."""

import numpy as np
import pandas as pd

SECTORS = (
    "Energy",
    "Materials",
    "Industrials",
    "Discretionary",
    "Staples",
    "Health",
    "Financials",
    "Technology",
    "Telecoms",
    "Utilities",
    "Property",
)


def synthetic_market(assets: int = len(SECTORS), periods: int = 360, seed: int = 0) -> pd.DataFrame:
    """Undated monthly returns that look like sectors': a market, two styles and own noise."""
    rng = np.random.default_rng(seed)
    beta = rng.uniform(0.5, 1.35, assets)
    styles = rng.normal(0, 0.012, (periods, 2)) @ rng.normal(size=(2, assets))
    own = rng.normal(size=(periods, assets)) * rng.uniform(0.018, 0.04, assets)
    noise = np.outer(rng.normal(0, 0.04, periods), beta) + styles + own
    means = 0.005 + 0.005 * beta + rng.normal(0, 0.002, assets)
    names = SECTORS[:assets] if assets <= len(SECTORS) else range(1, assets + 1)
    returns = pd.DataFrame(noise - noise.mean(0) + means, columns=[f"Synthetic {n}" for n in names])
    returns.attrs["periods_per_year"] = 12.0
    return returns


def forecast_market(
    sigma: pd.DataFrame, noise: np.ndarray, periods: int, *, signal: float = 0.012, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Returns, forecasts and true means, where the true means are drawn afresh each period.

    `signal` is the standard deviation of the true means, and `noise` (n,) of the forecasts' errors.
    """
    rng = np.random.default_rng(seed)
    shape = (periods, len(sigma))
    means = 0.01 + signal * rng.normal(size=shape)
    returns = means + rng.multivariate_normal(np.zeros(len(sigma)), sigma.to_numpy(), periods)
    forecasts = means + noise * rng.normal(size=shape)
    return (
        pd.DataFrame(returns, columns=sigma.columns),
        pd.DataFrame(forecasts, columns=sigma.columns),
        pd.DataFrame(means, columns=sigma.columns),
    )


def feature_market(
    sigma: pd.DataFrame, periods: int, *, signal: float = 0.012, seed: int = 0
) -> dict[str, pd.DataFrame]:
    """A monthly market whose forecasts' errors change in size, with features that may tell it.

    Each asset's error has the size 0.015·exp(q), for a unit AR(1) q with a coefficient of 0.8.

    Returns:
        `returns`, `forecasts`, the true `means` and the `errors`' true sizes, each dates × assets,
        and a long table of `features`: a miscalibrated standard error, and two columns of noise.
    """
    rng = np.random.default_rng([seed, 1])
    q = rng.normal(size=(periods, len(sigma)))
    for row in range(1, periods):
        q[row] = 0.8 * q[row - 1] + 0.6 * q[row]
    errors = 0.015 * np.exp(q)
    dates = pd.date_range(end="2024-12-31", periods=periods, freq="ME", name="date")
    market = forecast_market(sigma, errors, periods, signal=signal, seed=seed)
    names = "returns", "forecasts", "means"
    tables = {name: table.set_axis(dates) for name, table in zip(names, market, strict=True)}
    features = {
        "standard_error": 0.1 * errors.ravel() ** 0.7 * np.exp(0.15 * rng.normal(size=q.size)),
        "noise_1": rng.normal(size=q.size),
        "noise_2": rng.normal(size=q.size),
    }
    rows = pd.MultiIndex.from_product([dates, sigma.columns], names=["date", "asset"])
    return tables | {
        "errors": pd.DataFrame(errors, dates, sigma.columns),
        "features": pd.DataFrame(features, rows),
    }
