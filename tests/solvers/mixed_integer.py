"""Made-up problems with limits on names and sizes, and their exact answers from SCIP."""

import math
from typing import NamedTuple

import numpy as np

import diffxi
from diffxi.solvers.discrete.pieces import SizeLimits
from diffxi.solvers.discrete.rounding import rounded


class Exact(NamedTuple):
    weights: np.ndarray | None
    is_proven: bool
    history: list  # the seconds and the weights of each portfolio that it found


def varied(seed):
    """The layer's keywords, the limits, and weights that meet them all, for up to 30 assets."""
    rng = np.random.default_rng(seed)
    n, kind = int(rng.integers(8, 31)), ("long", "neutral", "benchmark", "aversion")[seed % 4]
    loadings = rng.normal(0, 0.015, (n, 3)) + 0.03 * np.eye(1, 3)
    sigma = diffxi.FactorCovariance(loadings, np.eye(3), rng.uniform(0.03, 0.07, n) ** 2)
    dense, names = sigma.dense().numpy(), int(rng.integers(4, max(n // 2, 5)))
    terms = {"mu_hat": rng.normal(0.006, 0.004, n), "sigma": sigma if seed % 3 else dense}
    terms["xi"] = rng.choice([0.3, 1, 2]) ** 2 * 0.004**2 * n / 4 * rng.lognormal(0, 0.7, n)
    witness = np.zeros(n)
    witness[rng.choice(n, names, replace=False)] = 1 / names
    terms |= {"min_weight": 0.0, "max_weight": min(2.5 / names, 1.0), "budget": 1.0}
    if kind == "neutral":
        witness[np.flatnonzero(witness)[:2]] = 1 / names - 0.5
        witness = witness * (names > 2) / 2
        terms |= {"min_weight": -0.3, "max_weight": 0.3, "budget": 0.0, "xi": terms["xi"] / 4}
        terms |= {"max_gross": 1.5, "borrow": 0.0005}
    if kind == "benchmark":
        terms["benchmark"] = rng.dirichlet(np.full(n, 4.0))
    active = witness - terms.get("benchmark", 0)
    terms["max_variance"] = rng.uniform(1, 1.3) * active @ dense @ active
    if kind == "aversion":
        terms |= {"max_variance": math.inf, "risk_aversion": rng.uniform(3, 20)}
    if rng.random() < 0.4:
        sectors = np.eye(3)[np.arange(n) % 3].T
        held = sectors @ witness
        terms["exposures"] = diffxi.Exposures(sectors, held - 0.1, held + 0.1)
    limits = {"max_names": names} if rng.random() < 0.85 else {}
    if rng.random() < 0.5 or not limits:
        limits["min_position"] = rng.uniform(0.3, 1) * abs(witness[witness != 0]).min()
    if rng.random() < 0.5:
        terms |= {"holdings": witness, "cost": rng.uniform(0, 0.001)}
        limits |= {"min_trade": rng.uniform(0.02, 0.08)} if rng.random() < 0.7 else {}
        terms |= {"max_turnover": rng.uniform(0.5, 1.2)} if rng.random() < 0.4 else {}
    return terms, limits


def searched(terms, limits):
    """The search's weights, and the gap that it reports."""
    relaxed = diffxi.solve(**terms)
    nothing = np.zeros(len(terms["xi"]), bool)
    lower, upper, gaps = rounded(relaxed, SizeLimits(nothing, **limits), nothing, nothing)
    weights = diffxi.robust_weights(**terms | {"min_weight": lower[0], "max_weight": upper[0]})
    return weights.numpy(), float(gaps[0])


def _factors(sigma):
    if isinstance(sigma, diffxi.FactorCovariance):
        root = np.linalg.cholesky(np.asarray(sigma.factor_covariance))
        return np.asarray(sigma.loadings) @ root, np.asarray(sigma.specific_variance)
    own = np.full(len(sigma), 0.999 * np.linalg.eigvalsh(sigma)[0])
    return np.linalg.cholesky(np.asarray(sigma) - np.diag(own)), own


def objective(x, terms):
    loadings, own = _factors(terms["sigma"])
    d = x - np.asarray(terms.get("benchmark", 0))
    variance = ((d @ loadings) ** 2).sum() + own @ d**2
    paid = terms.get("cost", 0) * abs(x - np.asarray(terms.get("holdings", 0))).sum()
    paid += (
        terms.get("borrow", 0) * (-x).clip(0).sum() + terms.get("risk_aversion", 0) / 2 * variance
    )
    return float(np.asarray(terms["mu_hat"]) @ x - np.sqrt(np.asarray(terms["xi"]) @ d**2) - paid)


def exact(terms, limits, seconds=60):
    """By SCIP, with returns in percent so that its tolerances suit them."""
    from pyscipopt import SCIP_EVENTTYPE, Model, quicksum

    n, model, history = len(terms["xi"]), Model(), []
    mu, xi, lower, upper, benchmark, holdings = (
        np.broadcast_to(terms.get(name, 0.0), n).tolist()
        for name in ("mu_hat", "xi", "min_weight", "max_weight", "benchmark", "holdings")
    )

    def total(weights, values):
        return quicksum(float(w) * v for w, v in zip(weights, values, strict=True) if w)

    def equal_to(expression):
        model.addCons((variable := model.addVar(lb=None)) == expression)
        return variable

    def split(value, most_up, most_down, least):
        """Its parts above and below 0, each 0 or at least `least`, and whether either is not 0."""
        parts = [model.addVar(ub=max(most, 0)) for most in (most_up, most_down)]
        model.addCons(value == parts[0] - parts[1])
        if least is None:
            return parts, 0
        flags = [model.addVar(vtype="B", ub=most > 0) for most in (most_up, most_down)]
        for part, flag, most in zip(parts, flags, (most_up, most_down), strict=True):
            model.addCons(part <= max(most, 0) * flag), model.addCons(part >= least * flag)
        model.addCons(quicksum(flags) <= 1)
        return parts, quicksum(flags)

    x = [model.addVar(lb=least, ub=most) for least, most in zip(lower, upper, strict=True)]
    positions = [split(x[i], upper[i], -lower[i], limits.get("min_position", 0)) for i in range(n)]
    model.addCons(quicksum(flag for _, flag in positions) <= limits.get("max_names", n))
    model.addCons(quicksum(x) == terms.get("budget", 1))
    model.addCons(quicksum(sum(parts) for parts, _ in positions) <= terms.get("max_gross", 1e3))
    paid = terms.get("borrow", 0) * quicksum(parts[1] for parts, _ in positions)
    if "holdings" in terms:
        trades = [
            split(x[i] - h, upper[i] - h, h - lower[i], limits.get("min_trade"))[0]
            for i, h in enumerate(holdings)
        ]
        turnover = quicksum(map(sum, trades))
        model.addCons(turnover <= terms.get("max_turnover", 1e3))
        paid += terms["cost"] * turnover
    if linear := terms.get("exposures"):
        for row, least, most in zip(linear.matrix, linear.lower, linear.upper, strict=True):
            model.addCons(float(least) <= (total(row, x) <= float(most)))
    d, (loadings, own) = (
        [equal_to(a - b) for a, b in zip(x, benchmark, strict=True)],
        _factors(terms["sigma"]),
    )
    common = [equal_to(total(100 * column, d)) for column in loadings.T]
    squares, variance, penalty = [each * each for each in d], model.addVar(), model.addVar()
    model.addCons(quicksum(each * each for each in common) + total(1e4 * own, squares) <= variance)
    model.addCons(variance <= min(1e4 * terms["max_variance"], 1e9))
    model.addCons(total(1e4 * np.array(xi), squares) <= penalty * penalty)
    charge = terms.get("risk_aversion", 0) / 200 * variance
    model.setObjective(100 * (total(mu, x) - paid) - penalty - charge, "maximize")

    def note(own, _):
        best = own.getBestSol()
        history.append((own.getSolvingTime(), np.array([best[each] for each in x])))

    model.attachEventHandlerCallback(note, [SCIP_EVENTTYPE.BESTSOLFOUND])
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-5})
    model.optimize()
    weights = history[-1][1] if history else None
    return Exact(weights, model.getStatus() in ("optimal", "gaplimit"), history)
