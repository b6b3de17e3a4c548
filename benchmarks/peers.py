"""The same problems in cvxpy, set up as a careful user would: scaled, and compiled once.

Only μ̂, ξ and the holdings are parameters. Everything else is a constant, which favours the peers.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from diffxi import FactorCovariance

Terms = dict[str, Any]  # the arguments of `robust_weights`
Layer = Callable[[Terms], torch.Tensor]


def _stated(terms: Terms, scale: float) -> tuple[cp.Problem, list[cp.Parameter], cp.Variable]:
    n, sigma = terms["mu_hat"].shape[-1], terms["sigma"]
    d, mu, root, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n), cp.Parameter(n)
    x, cap = d + np.asarray(terms.get("benchmark", 0)), float(terms["max_variance"])
    aversion = terms.get("risk_aversion", 0)
    radius = np.sqrt(cap if cap < np.inf else scale / aversion)
    if isinstance(sigma, FactorCovariance):
        loadings, factors, specific = map(np.asarray, vars(sigma).values())
        common = (loadings @ np.linalg.cholesky(factors)).T / radius
        risks = cp.hstack([common @ d, cp.multiply(np.sqrt(specific) / radius, d)])
    else:
        risks = np.linalg.cholesky(np.asarray(sigma)).T / radius @ d
    # Moreau drops a plain bound on a variable, so each is doubled.
    limits = [cp.norm(risks) <= 1] if cap < np.inf else []
    limits += [
        cp.sum(x) == terms.get("budget", 1),
        2 * x >= 2 * np.asarray(terms.get("min_weight", 0)),
    ]
    if "max_weight" in terms:
        limits.append(2 * x <= 2 * np.asarray(terms["max_weight"]))
    if exposures := terms.get("exposures"):
        sums = np.asarray(exposures.matrix) @ x
        limits += [sums >= np.asarray(exposures.lower), sums <= np.asarray(exposures.upper)]
    goal, parameters = mu @ d - cp.norm(cp.multiply(root, d)), [mu, root]
    if "impact" in terms:
        # With one variable for both costs, Moreau is twice as fast as with `cp.abs` in each.
        traded = cp.Variable(n)
        limits += [traded >= x - held, traded >= held - x]
        goal -= terms["cost"] / scale * cp.sum(traded)
        goal -= np.asarray(terms["impact"]) / scale @ traded ** terms["impact_power"]
    elif "cost" in terms:
        goal -= terms["cost"] / scale * cp.norm1(x - held)
    parameters += [held] * ("cost" in terms)
    if "borrow" in terms:
        short = cp.Variable(n)
        limits += [2 * short >= 0, short + x >= 0]
        goal -= np.asarray(terms["borrow"]) / scale @ short
    if aversion:
        goal -= aversion * radius**2 / scale / 2 * cp.sum_squares(risks)
    return cp.Problem(cp.Maximize(goal), limits), parameters, d


def _scale(terms: Terms) -> float:
    return max(float(terms["mu_hat"].std()), float(terms["xi"].min().sqrt()))


def _values(terms: Terms, scale: float) -> list[torch.Tensor]:
    centred = terms["mu_hat"] - terms["mu_hat"].mean(-1, keepdim=True)
    holdings = [terms["holdings"]] if "cost" in terms else []
    return [centred / scale, terms["xi"].sqrt() / scale, *holdings]


def cone_layer(terms: Terms, solver: str, eps: float = 1e-8) -> Layer:
    """cvxpylayers with "MOREAU" or "DIFFCP", for terms that differ from these only by row."""
    scale = _scale(terms)
    problem, parameters, d = _stated(terms, scale)
    options = {"eps": eps, "max_iters": 100_000, "mode": "dense"} if solver == "DIFFCP" else {}
    layer = CvxpyLayer(problem, parameters, [d], solver=solver)
    return lambda own: layer(*_values(own, scale), solver_args=options)[0] + own.get("benchmark", 0)


def clarabel(terms: Terms, row: int) -> tuple[float, np.ndarray]:
    """The seconds that Clarabel itself reports for one row, and its weights."""
    scale = _scale(terms)
    problem, parameters, d = _stated(terms, scale)
    for parameter, values in zip(parameters, _values(terms, scale), strict=True):
        parameter.value = (values[row] if values.ndim > 1 else values).numpy()
    problem.solve(cp.CLARABEL, ignore_dpp=True)
    return problem.solver_stats.solve_time, d.value + np.asarray(terms.get("benchmark", 0))
