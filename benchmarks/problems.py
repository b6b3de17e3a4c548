"""The problems on which the layer is timed, as arguments of `robust_weights`."""

import os
from pathlib import Path

import numpy as np
import torch
from peers import Terms
from sklearn.covariance import ledoit_wolf

import diffxi
from diffxi.data.market import synthetic_market
from diffxi.layer import minimum_variance

WINDOW = 24


def moments(name: str, assets: int) -> tuple[np.ndarray, np.ndarray]:
    folder = os.environ.get("DIFFXI_DATA")
    if not folder:
        returns = synthetic_market(assets, periods=max(360, 2 * assets)).to_numpy()
    elif name == "sectors":
        returns = diffxi.read_returns(Path(folder, "GICS_returns.csv")).to_numpy()
    else:
        mu, volatility = np.loadtxt(Path(folder, "orlib", name, "return.csv"), delimiter=",").T
        i, j, value = np.loadtxt(Path(folder, "orlib", name, "risk.csv"), delimiter=",").T
        correlation = np.zeros((assets, assets))
        i, j = i.astype(int) - 1, j.astype(int) - 1
        correlation[i, j] = correlation[j, i] = value
        return mu, correlation * np.outer(volatility, volatility)
    return returns.mean(0), np.cov(returns.T)


def _least_variance(sigma: np.ndarray, **limits: float) -> float:
    weights = minimum_variance(sigma, **limits).numpy()
    return float(weights @ sigma @ weights)


def _terms(mu_hat: np.ndarray, xi: np.ndarray, sigma: np.ndarray, cap: float) -> Terms:
    arrays = {"mu_hat": mu_hat, "xi": xi, "sigma": sigma}
    return {name: torch.tensor(each) for name, each in arrays.items()} | {"max_variance": cap}


def paper(name: str, assets: int, rows: int) -> Terms:
    """The paper's problem on a real covariance, with estimates drawn at N = 24."""
    mu, sigma = moments(name, assets)
    kappa, cap = 0.5 / WINDOW, 0.002
    if name != "sectors":
        kappa = 2 * np.sqrt(sigma.diagonal().mean() / WINDOW)
        cap = (_least_variance(sigma) + sigma.mean()) / 2
    mu_hat = np.random.default_rng(0).multivariate_normal(mu, sigma / WINDOW, rows)
    return _terms(mu_hat, np.full(assets, kappa**2), sigma, cap)


def swept(assets: int, rows: int, market: bool, shorts: bool, cap: str, trust: float) -> Terms:
    """Three factors, with or without a common one. √ξ is `trust` spreads of the estimates."""
    rng = np.random.default_rng(assets)
    loadings = rng.normal(0, 0.03, (assets, 3))
    loadings = loadings / 2 + [0.04, 0, 0] if market else loadings
    sigma = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.06, assets) ** 2)
    limits = {"min_weight": -0.02} if shorts else {}
    least, equal = _least_variance(sigma, **limits), sigma.mean()
    caps = {"tight": least + 0.1 * (equal - least), "usual": 1.15 * equal, "slack": 1e3 * equal}
    mu_hat = rng.normal(0.01, 0.01, (rows, assets))
    return _terms(mu_hat, np.full(assets, (0.01 * trust) ** 2), sigma, caps[cap]) | limits


def varied(desk: Terms, fund: float, risk: str, start: str) -> Terms:
    """A desk with impact, for a fund so many times as large. A cap is half its usual variance."""
    terms = desk | {"impact": desk["impact"] * fund ** (desk["impact_power"] - 1)}
    if start == "cash":
        terms["holdings"] = torch.zeros_like(desk["holdings"])
    if risk == "cap":
        usual = desk["sigma"].variance(diffxi.robust_weights(**terms)).median()
        terms |= {"max_variance": float(usual) / 2, "risk_aversion": 0.0}
    return terms


def wide(assets: int) -> dict[str, Terms]:
    """One estimate, under Ledoit and Wolf's Σ from 120 months."""
    returns = synthetic_market(assets, 120).to_numpy()
    sigma = ledoit_wolf(returns)[0]
    terms = _terms(returns[-WINDOW:].mean(0), np.full(assets, 1e-4), sigma, sigma.mean())
    return {
        "Long-only, a slack cap": terms | {"max_variance": 1.0},
        "Long-only, equal weight's variance": terms,
        "Shorts to −2%, half that variance": terms
        | {"max_variance": sigma.mean() / 2, "min_weight": -0.02},
    }
