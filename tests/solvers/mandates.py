"""Seeded desk mandates, and their solution by cvxpy, which shares nothing with diffxi's."""

import warnings

import cvxpy as cp
import numpy as np
import torch

from diffxi.checking import cases
from diffxi.problem import Exposures, FactorCovariance


def factor_model(rng, n, k):
    loadings = rng.normal(0, 0.4, (n, k)) + np.eye(1, k) * rng.choice([0, 1])
    mixing = rng.normal(0, 0.01, (k, k)) + 0.035 * np.eye(k)
    return FactorCovariance(loadings, mixing @ mixing.T, rng.uniform(0.02, 0.08, n) ** 2)


def dense(sigma):
    if not isinstance(sigma, FactorCovariance):
        return sigma
    loadings = sigma.loadings
    common = loadings @ sigma.factor_covariance @ loadings.swapaxes(-1, -2)
    return common + sigma.specific_variance[..., None] * np.eye(loadings.shape[-2])


def as_arrays(terms):
    def converted(values):
        if isinstance(values, Exposures | FactorCovariance):
            return type(values)(*map(converted, vars(values).values()))
        return values.numpy() if isinstance(values, torch.Tensor) else values

    return {name: converted(values) for name, values in terms.items()}


def desk(n, k, rows, seed=0):
    with torch.device("cpu"):
        return as_arrays(cases.desk(n, k, rows, seed))


def random_mandate(rng, rows, sizes=(2, 3, 5, 8, 12, 20, 40), ordinary=False, most_factors=4):
    """Rows with a random mix of all the terms. Each row's limits hold a known portfolio.

    Unless `ordinary`, they include ties, zeros in ξ, riskless assets and limits with no room.
    """

    def chance(share):
        return rng.random() < share

    def some(share, *shape):
        return rng.random((rows, *shape)) < (0 if ordinary else share)

    n = int(rng.choice(sizes))
    sigma = factor_model(rng, n, int(rng.integers(1, most_factors + 1)))
    if not ordinary and chance(0.15):
        sigma.specific_variance[rng.random(n) < 0.5] = 0
    if not ordinary and chance(0.15):
        sigma.loadings[0], sigma.specific_variance[0] = 0, 0
    budget = [1.0, 1.0, 1.0, 0.0, None][rng.integers(5)]
    shorts = budget == 0 or chance(0.4)
    inside = rng.dirichlet(np.ones(n), rows)
    if shorts:
        inside = inside * (budget != 0) + rng.dirichlet(np.ones(n), rows) - 1 / n
    terms = {"sigma": sigma if chance(0.6) else dense(sigma), "budget": budget}
    room = 10 ** rng.uniform(-1, 0.7, (2, rows, n)) / n
    terms["min_weight"] = inside - room[0] if shorts else np.maximum(inside - room[0], 0)
    terms["max_weight"] = inside + room[1]
    if chance(0.5):
        is_bounded = np.linalg.eigvalsh(dense(sigma))[0] > 1e-6
        terms["min_weight"] = 0.0 if not shorts else -np.inf if is_bounded else inside - 1
        terms["max_weight"] = np.inf if is_bounded or budget is not None else 1.0 + abs(inside)
    elif chance(0.3):
        fixed = some(0.15, n)
        for name in ("min_weight", "max_weight"):
            terms[name] = np.where(fixed, inside, terms[name])

    def nearby():
        other = np.where(rng.random((rows, n)) < 0.3, 0, rng.dirichlet(np.ones(n), rows))
        other = other + (other.sum(-1, keepdims=True) == 0) * np.eye(1, n)
        other = other / other.sum(-1, keepdims=True) - (budget == 0) / n
        share = rng.choice([0, 0.3, 1], (rows, 1)) if not ordinary else 0.7
        return inside + share * (other - inside) if shorts else (1 - share) * inside + share * other

    def slack(size):
        return size * 10 ** rng.uniform(-2, 0.3, np.shape(size))

    active = inside
    if chance(0.6):
        terms["benchmark"] = nearby()
        active = inside - terms["benchmark"]
    variance = np.einsum("ri,ij,rj->r", active, dense(sigma), active)
    terms["max_variance"] = variance + slack(variance + 0.003 / n)
    if chance(0.7):
        holdings = nearby()
        terms["holdings"] = np.where(some(0.1, 1), holdings.round(rng.integers(4, 13)), holdings)
        if chance(0.8):
            terms["cost"] = 10 ** rng.uniform(-4, -2, (rows, 1)) * rng.choice([0, 1, 1, 2], n)
        if chance(0.5):
            traded = np.abs(inside - terms["holdings"]).sum(-1)
            terms["max_turnover"] = traded + slack(traded + 0.1) * ~some(0.05)
    if chance(0.4):
        gross = np.abs(inside).sum(-1)
        terms["max_gross"] = gross + slack(gross) * ~some(0.1)
    if chance(0.6):
        groups = int(rng.integers(1, min(n, 6) + 1))
        matrix = np.vstack([np.eye(groups)[np.arange(n) % groups].T, rng.normal(size=(1, n))])
        width = slack(np.full((2, rows, groups + 1), 0.1)) * ~some(0.1, groups + 1)
        width[rng.random(width.shape) < 0.15] = np.inf
        terms["exposures"] = Exposures(
            matrix, inside @ matrix.T - width[0], inside @ matrix.T + width[1]
        )
    mu_hat = 0.005 + rng.normal(size=(rows, n)) * 10 ** rng.uniform(-3, -1.5, (rows, 1))
    terms["mu_hat"] = np.where(some(0.05, 1), mu_hat.round(2), mu_hat)
    level = mu_hat.var(-1, keepdims=True) * n * 10 ** rng.uniform(-4, 1, (rows, 1))
    xi = level * rng.lognormal(0, 1, (rows, n))
    terms["xi"] = np.where(some(0.15, 1) | (some(0.15, 1) & some(0.3, n)), 0, xi)
    return terms


def with_costs(rng, terms, ordinary=False):
    """A mandate with a random mix of impact, a fee and a risk aversion, perhaps for the cap.

    Unless `ordinary`, each runs from negligible to overwhelming, and is zero on some rows.
    """
    mu_hat, widest = terms["mu_hat"], 1 if ordinary else 3
    (rows, n), spread = mu_hat.shape, mu_hat.std(-1, keepdims=True) + 1e-4

    def levels():
        level = spread * 10 ** rng.uniform(-widest, widest, (rows, 1))
        return level * (ordinary | (rng.random((rows, 1)) > 0.1))

    def by_asset():
        return rng.lognormal(0, 1, n) * (rng.random(n) > rng.choice([0, 0.3]))

    wanted, added = rng.permutation([True, *(rng.random(2) < 0.7)]), {}
    if wanted[0]:
        power = float(rng.choice([1.5, 1.5, 2]))
        added |= {"impact": levels() * by_asset() * n ** (power - 1), "impact_power": power}
        is_invested = rng.integers(2) or ordinary
        added["holdings"] = terms.get("holdings", rng.dirichlet(np.ones(n), rows) * is_invested)
    if wanted[1]:
        added["borrow"] = levels() * by_asset() / 3
    if wanted[2]:
        added["risk_aversion"] = aversion = levels()[:, 0] * n / 0.003
        is_uncapped = (rng.random(rows) < rng.choice([0, 0.5, 1])) & (aversion > 0.1)
        added["max_variance"] = np.where(is_uncapped, np.inf, terms["max_variance"])
    return terms | added


def drifted(rng, terms, weights):
    """The next rows of a walk: the answer has drifted, by as little as a holiday's interest.

    Limits that bound it then nearly bind again, and its weights lie just beside their bounds.
    """
    size = 10 ** rng.uniform(-10, -2, (len(weights), 1))
    returns = size * rng.normal(size=weights.shape) * (rng.random(weights.shape) < rng.random())
    holdings = weights * (1 + returns) / (1 + (weights * returns).sum(-1, keepdims=True))
    mu_hat = terms["mu_hat"]
    news = rng.choice([0.01, 0.3, 1], size.shape) * mu_hat.std(-1, keepdims=True)
    cost = mu_hat.std(-1, keepdims=True) * rng.lognormal(-1, 0.5, mu_hat.shape)
    changed = {"holdings": holdings, "mu_hat": mu_hat + news * rng.normal(size=mu_hat.shape)}
    if "max_turnover" in terms:
        changed["max_turnover"] = np.abs(weights - holdings).sum(-1) + terms["max_turnover"] / 10
    return terms | changed | {"cost": cost, "xi": terms["xi"] * rng.choice([0, 1], size.shape)}


def leveraged(n, rows, seed):
    """Markowitz with cash, whose bounds and gross limit leave few assets free."""
    rng = np.random.default_rng(seed)
    sigma = dense(factor_model(rng, n, 3))
    sigma[-1], sigma[:, -1] = 0, 0
    return {
        "mu_hat": rng.normal(0, 0.01, (rows, n)),
        "xi": np.zeros((rows, n)),
        "sigma": sigma,
        "max_variance": rng.uniform(0.01, 0.05, rows) ** 2,
        "min_weight": -0.05,
        "max_weight": np.r_[np.full(n - 1, 0.1), 1],
        "max_gross": 1.6,
    }


RANKS = dict.fromkeys(("max_variance", "max_turnover", "max_gross", "budget", "risk_aversion"), 0)
RANKS["sigma"] = 2


def row_of(terms, row):
    def pick(values, rank):
        return values[row] if np.ndim(values) > rank else values

    def one(name, values):
        if isinstance(values, Exposures):
            return Exposures(pick(values.matrix, 2), pick(values.lower, 1), pick(values.upper, 1))
        if isinstance(values, FactorCovariance):
            parts = zip(vars(values).values(), (2, 2, 1), strict=True)
            return FactorCovariance(*(pick(part, rank) for part, rank in parts))
        return pick(values, RANKS.get(name, 1))

    return {name: one(name, values) for name, values in terms.items()}


def objective(x, terms):
    d = x - terms.get("benchmark", 0)
    traded = np.abs(x - terms.get("holdings", 0))
    costs = terms.get("cost", 0) * traded + terms.get("borrow", 0) * np.maximum(-x, 0)
    costs = costs + terms.get("impact", 0) * traded ** terms.get("impact_power", 1.5)
    variance = np.einsum("...i,...ij,...j->...", d, dense(terms["sigma"]), d)
    penalties = (
        np.sqrt((terms["xi"] * d * d).sum(-1)) + terms.get("risk_aversion", 0) * variance / 2
    )
    return (terms["mu_hat"] * x - costs).sum(-1) - penalties


def breach(x, terms):
    """The most by which each row breaks a limit. The cap's is relative."""
    d = x - terms.get("benchmark", 0)
    variance = np.einsum("...i,...ij,...j->...", d, dense(terms["sigma"]), d)
    breaches = [
        variance / terms["max_variance"] - 1,
        (terms.get("min_weight", 0) - x).max(-1),
        (x - terms.get("max_weight", np.inf)).max(-1),
        np.abs(x - terms.get("holdings", 0)).sum(-1) - terms.get("max_turnover", np.inf),
        np.abs(x).sum(-1) - terms.get("max_gross", np.inf),
    ]
    if terms.get("budget", 1) is not None:
        breaches.append(np.abs(x.sum(-1) - terms.get("budget", 1)))
    if exposures := terms.get("exposures"):
        values = np.einsum("...mn,...n->...m", exposures.matrix, x)
        breaches += [(exposures.lower - values).max(-1), (values - exposures.upper).max(-1)]
    return np.max(breaches, 0)


def limits_of(x, terms):
    """One row's limits as cvxpy constraints, and a vector whose length is its active risk."""

    def between(expression, lower, upper):
        lower, upper = (np.broadcast_to(end, expression.shape) for end in (lower, upper))
        low, high = np.isfinite(lower), np.isfinite(upper)
        return [expression[low] >= lower[low]] * int(low.any()) + [
            expression[high] <= upper[high]
        ] * int(high.any())

    d, sigma = x - terms.get("benchmark", 0), terms["sigma"]
    if isinstance(sigma, FactorCovariance):
        root = (sigma.loadings @ np.linalg.cholesky(sigma.factor_covariance)).T
        risks = cp.hstack([root @ d, cp.multiply(np.sqrt(sigma.specific_variance), d)])
    else:
        values, vectors = np.linalg.eigh(sigma)
        risks = (vectors * np.sqrt(values.clip(0))).T @ d
    limits = between(x, terms.get("min_weight", 0), terms.get("max_weight", np.inf))
    if np.isfinite(terms["max_variance"]):
        limits.append(cp.norm(risks / np.sqrt(terms["max_variance"])) <= 1)
    if terms.get("budget", 1) is not None:
        limits.append(cp.sum(x) == terms.get("budget", 1))
    if exposures := terms.get("exposures"):
        limits += between(exposures.matrix @ x, exposures.lower, exposures.upper)
    if np.isfinite(terms.get("max_turnover", np.inf)):
        limits.append(cp.norm1(x - terms["holdings"]) <= terms["max_turnover"])
    if np.isfinite(terms.get("max_gross", np.inf)):
        limits.append(cp.norm1(x) <= terms["max_gross"])
    return limits, risks


def stated(terms):
    """One row as a cvxpy problem of unit size, and its weights."""
    mu_hat = terms["mu_hat"]
    x, scale = cp.Variable(len(mu_hat)), np.abs(mu_hat).max() or 1.0
    error = cp.multiply(np.sqrt(terms["xi"]) / scale, x - terms.get("benchmark", 0))
    goal = mu_hat / scale @ x - cp.norm(error)
    if "cost" in terms:
        goal -= cp.sum(cp.multiply(terms["cost"] / scale, cp.abs(x - terms["holdings"])))
    if "impact" in terms:
        impacts = cp.abs(x - terms["holdings"]) ** terms.get("impact_power", 1.5)
        goal -= cp.sum(cp.multiply(terms["impact"] / scale, impacts))
    if "borrow" in terms:
        goal -= cp.sum(cp.multiply(terms["borrow"] / scale, cp.neg(x)))
    limits, risks = limits_of(x, terms)
    if "risk_aversion" in terms:
        goal -= cp.sum_squares(np.sqrt(terms["risk_aversion"] / scale / 2) * risks)
    return cp.Problem(cp.Maximize(goal), limits), x


def solve_tightly(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.SCS, eps=1e-11, max_iters=50_000)
    return problem.value


def reference(terms):
    problem, x = stated(terms)
    solve_tightly(problem)
    return x.value
