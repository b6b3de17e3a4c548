"""Made-up problems that between them take every route of the kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from diffxi.problem import Exposures, FactorCovariance

Keywords = dict[str, Any]  # of `robust_weights`
_BY_ROW = ("mu_hat", "holdings")


def paper(assets: int, rows: int) -> Keywords:
    """The paper's problem, with a cap that binds on most rows."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.015, (assets, 3)) + 0.035 * np.eye(1, 3)
    sigma = loadings @ loadings.T + np.diag(rng.uniform(0.015, 0.05, assets) ** 2)
    mu_hat = rng.multivariate_normal(rng.normal(0.01, 0.003, assets), sigma / 24, rows)
    arrays = {"mu_hat": mu_hat, "xi": 4e-4 * rng.lognormal(0, 0.5, assets), "sigma": sigma}
    return {name: torch.tensor(each) for name, each in arrays.items()} | {
        "max_variance": float(sigma.mean())
    }


def desk(assets: int, factors: int, rows: int, seed: int = 0) -> Keywords:
    """Long-only against a benchmark, under a factor model.

    Tracking error is at most 3% a year, each of eleven sectors within 3 points of the benchmark,
    and each asset within 2. Trades cost 10 basis points.
    """
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.3, (assets, factors)) + np.eye(1, factors)
    volatility = np.r_[0.04, rng.uniform(0.01, 0.03, factors - 1)]
    parts = loadings, np.diag(volatility**2), rng.uniform(0.04, 0.12, assets) ** 2
    benchmark = rng.lognormal(0, 1, assets)
    benchmark /= benchmark.sum()
    holdings = benchmark * rng.lognormal(0, 0.5, (rows, assets))
    sectors = np.eye(11)[np.arange(assets) % 11].T
    held = torch.tensor(sectors @ benchmark)
    arrays = {
        "mu_hat": rng.normal(0.005, 0.005, (rows, assets)),
        "xi": assets * (0.005 / 10) ** 2 * rng.lognormal(0, 0.5, assets),
        "benchmark": benchmark,
        "min_weight": np.maximum(benchmark - 0.02, 0),
        "max_weight": benchmark + 0.02,
        "holdings": holdings / holdings.sum(-1, keepdims=True),
    }
    return {name: torch.tensor(each) for name, each in arrays.items()} | {
        "sigma": FactorCovariance(*map(torch.tensor, parts)),
        "exposures": Exposures(torch.tensor(sectors), held - 0.03, held + 0.03),
        "max_variance": 0.03**2 / 12,
        "cost": 0.001,
    }


def neutral_desk(assets: int, factors: int, rows: int, impact_power: float = 1.5) -> Keywords:
    """Market-neutral under a factor model, with market impact, a fee and a risk aversion.

    Each of eleven sectors nets to within 3 points, each position is within 4/n, and nothing caps
    the risk. A fund of $500m trades at 5 basis points and the square-root law, in names with
    a median volume of $50m a day. Shorts pay a median of 1% a year.
    """
    terms, rng = desk(assets, factors, rows), np.random.default_rng(1)
    sigma, typical = terms["sigma"], 1 / assets
    daily_volatility, volume = (sigma.diagonal().numpy() / 21) ** 0.5, rng.lognormal(0, 1, assets)
    holdings = rng.normal(0, 2 * typical, (rows, assets)).clip(-4 * typical, 4 * typical)
    arrays = {
        "holdings": holdings - holdings.mean(-1, keepdims=True),
        # Under either power, a trade of 1/n costs the same.
        "impact": daily_volatility * (500 / 50 / volume) ** 0.5 * typical ** (1.5 - impact_power),
        "borrow": 0.01 / 12 * rng.lognormal(0, 1, assets),
    }
    band = torch.full((11,), 0.03, dtype=torch.float64)
    return {name: torch.tensor(each) for name, each in arrays.items()} | {
        **{name: terms[name] for name in ("mu_hat", "xi", "sigma")},
        "exposures": Exposures(terms["exposures"].matrix, -band, band),
        "max_variance": np.inf,
        "risk_aversion": assets / 5,
        "min_weight": -4 * typical,
        "max_weight": 4 * typical,
        "budget": 0.0,
        "cost": 0.0005,
        "impact_power": impact_power,
    }


def first_rows(terms: Keywords, rows: int) -> Keywords:
    return terms | {name: terms[name][:rows] for name in _BY_ROW if name in terms}


def dense_desk(assets: int, rows: int) -> Keywords:
    """The desk under a dense Σ, with short positions and limits on turnover and gross exposure."""
    terms = desk(assets, 3, rows)
    limits = {"min_weight": terms["benchmark"] - 0.02, "max_turnover": 0.7, "max_gross": 1.05}
    return terms | limits | {"sigma": terms["sigma"].dense()}


# Each is a function of the number of rows.
CASES: dict[str, Callable[[int], Keywords]] = {
    "Paper, 11 assets": partial(paper, 11),
    "Paper, 50 assets": partial(paper, 50),
    "Desk, 50 assets, 5 factors": partial(desk, 50, 5),
    "Desk, 40 assets, dense": partial(dense_desk, 40),
    "Impact, 22 assets, 3 factors": partial(neutral_desk, 22, 3),
}
