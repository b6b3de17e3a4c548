"""Handing a learned Ξ to a library that matches assets by position and knows no mandate."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffxi import labels, layer
from diffxi.data.risk import Factors
from diffxi.errors import InputError, quoted
from diffxi.mandate.mandate import Mandate
from diffxi.mandate.term import Scope
from diffxi.policy import trade_bounds
from diffxi.policy.problems import Problems, failure
from diffxi.policy.region import trade_limits
from diffxi.problem import Status
from diffxi.problem.terms import TOTALS
from diffxi.storage.exports import opened
from diffxi.storage.learned import MEMORISED, REFINED, LearnedXi

logger = logging.getLogger(__name__)

_ROOM = 1e-8  # beyond the least turnover, so that another solver finds a portfolio


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of the robust problem in the caller's order of assets, in per-period fractions.

    With cvxpy weights `w` of shape (n,), the whole problem is to maximise `mu @ w - penalty(w)`
    subject to `constraints(w)`.

    Attributes:
        xi: The diagonal of κ²Ξ.
        sigma: Σ. None for a CSV that has lost its record, as the cap is.
        max_variance: The cap.
        mandate: The limits and the costs, by name.
        benchmark: Its weights, if there is one. Ξ and the cap then act on the active weights.
        holdings: Today's weights, if they were given.
        passive: Members of the benchmark that have no estimate, and are held at its weight.
        factors: Σ as loadings and specific variances, if it has that form.
    """

    xi: pd.Series
    sigma: pd.DataFrame | None
    max_variance: float | None
    mandate: Mandate
    benchmark: pd.Series | None = None
    holdings: pd.Series | None = None
    passive: tuple[str, ...] = ()
    factors: Factors | None = None
    _keywords: dict[str, Any] = field(default_factory=dict, repr=False)  # the layer's

    @property
    def sqrt_xi(self) -> np.ndarray:
        """√ξ, (n,)."""
        return np.sqrt(self.xi.to_numpy())

    def penalty(self, weights: Any) -> Any:
        """What comes off the expected return: √(dᵀΞd), and the risk and costs that are charged."""
        import cvxpy as cp

        from diffxi.solvers.cvxpylayers_backend import costs

        given = self._keywords
        penalty = cp.norm(cp.multiply(self.sqrt_xi, self._active(weights)))
        if "risk_aversion" in given:
            penalty += given["risk_aversion"] / 2 * cp.sum_squares(self._risks(weights))
        return penalty + costs.paid(given, weights, weights - self._held)

    def limits(self, weights: Any) -> list[Any]:
        """Every limit but the budget and the cap. One on trades gives way as in `allocate`."""
        import cvxpy as cp

        given = self._keywords
        limits = _between(weights, given["min_weight"], given["max_weight"])
        if (linear := given["exposures"]) is not None:
            limits += _between(linear.matrix.numpy() @ weights, linear.lower, linear.upper)
        for name, (_, vector) in TOTALS.items():
            if (most := float(given.get(name, np.inf))) < np.inf:
                limits.append(cp.norm1(vector(weights, self._held)) <= most)
        return limits + list(given["constraints"](weights) if given["constraints"] else [])

    def constraints(self, weights: Any) -> list[Any]:
        """The budget, the cap and `limits`."""
        import cvxpy as cp

        risks, budget = self._risks(weights), self._keywords["budget"]
        volatility = np.sqrt(self.max_variance or 0)
        filled = [] if budget is None else [cp.sum(weights) == float(budget)]
        capped = [cp.norm(risks / volatility) <= 1] if np.isfinite(volatility) else []
        return [*filled, *capped, *self.limits(weights)]

    def _risks(self, weights: Any) -> Any:
        """A vector whose length is the volatility of the active weights."""
        import cvxpy as cp

        if self.sigma is None or self.max_variance is None:
            raise InputError("This Ξ has no Σ and no cap. Hand over its JSON export.")
        active = self._active(weights)
        if self.factors is None:
            variances, directions = np.linalg.eigh(self.sigma)
            return (directions * np.sqrt(variances.clip(0))).T @ active
        loadings, specific = self.factors
        return cp.hstack([loadings.T @ active, cp.multiply(np.sqrt(specific), active)])

    @property
    def _held(self) -> Any:
        return 0 if self.holdings is None else self.holdings.to_numpy()

    def _active(self, weights: Any) -> Any:
        return weights if self.benchmark is None else weights - self.benchmark.to_numpy()


def _between(values: Any, *ends: torch.Tensor) -> list[Any]:
    lower, upper = (end.reshape(-1).numpy() for end in ends)
    floored, capped = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    limits = [values[floored] >= lower[floored]] if floored.size else []
    return limits + ([values[capped] <= upper[capped]] if capped.size else [])


def hand_over(
    learned: LearnedXi | str | os.PathLike[str],
    assets: Iterable[Any],
    *,
    with_limits: bool = False,
    whole_problem: bool = False,
    holdings: Any = None,
) -> Terms:
    """ξ, Σ, the cap and the mandate in the order of `assets`, which are matched by name.

    A Ξ that was trained under a term that you have not promised to carry is refused, by the name
    of that term, since the other library's weights would differ.

    Args:
        learned: A `LearnedXi`, or the path of an export or a run folder.
        assets: The names, in the order in which the other library holds them.
        with_limits: Your promise to impose `Terms.limits` on a fully invested portfolio.
        whole_problem: Your promise to use `Terms.penalty` and `Terms.constraints`. Only they
            carry a benchmark, another budget than 1, costs, fees and a risk aversion.
        holdings: Today's weights by name, as fractions of wealth, for costs and a turnover limit.
            An asset that is not named is not held. Without them, a spread whose multiple was
            learned, as it is by default, is left out.
    """
    learned = opened(learned)
    learned.require_constraints()
    mandate = learned.mandate
    if limits := mandate.size_limits:
        raise InputError(
            f"This Ξ is stored with {limits[0].phrase}, which no convex problem can carry. Get its "
            "weights from diffxi.allocate. Or train without that limit, which gives the same ξ."
        )
    is_optional = learned.origin.learned_cost_aversion and not mandate.market_impact.in_force
    if holdings is None and is_optional:
        # As in `allocate`, there is no trade to charge.
        learned = replace(learned, mandate=(mandate := mandate.replace(cost_aversion=0.0)))
    if not whole_problem:
        _refuse_uncarried(mandate, with_limits)
    names = pd.Index(list(assets))
    if untrained := [name for name in names if str(name) in learned.left_out]:
        raise InputError(
            f"Training left out {quoted(untrained)}, which could not be held when it ended, so "
            "they have no ξ. Drop them here too."
        )
    order = np.argsort(labels.positions(names, learned.assets, "the data"))
    for caveat in {MEMORISED, REFINED}.intersection(learned.caveats):
        logger.warning("%s", caveat)
    problem, sigma = learned.problem(order), learned.sigma
    if holdings is None and problem.links_dates:
        limits = trade_limits(mandate, Scope(mandate, problem.assets))
        term = limits[0].phrase if limits else mandate.spread.phrase
        raise InputError(f"This Ξ was trained with {term}, so it needs today's holdings=.")
    held, factors = None if holdings is None else _holdings(holdings, names), problem.risks.first()
    return Terms(
        learned.xi.iloc[order].set_axis(names),
        None if sigma is None else pd.DataFrame(sigma.to_numpy()[order][:, order], names, names),
        learned.max_variance,
        mandate,
        None if learned.benchmark is None else learned.benchmark.iloc[order].set_axis(names),
        held,
        learned.passive,
        factors if sigma is not None and isinstance(factors, Factors) else None,
        _feasible_keywords(problem, learned.xi.iloc[order], held),
    )


def _feasible_keywords(problem: Problems, xi: pd.Series, held: pd.Series | None) -> dict[str, Any]:
    """The layer's keywords, with any limit on trades as wide as `allocate` would have to make it.

    How wide that is does not depend on the estimates.
    """
    holdings = None if held is None else problem.engine.tensor(held)
    keywords = problem.keywords(xi, holdings)
    if holdings is None or not problem.region.trade_limits:
        return keywords
    solution, keywords = trade_bounds.solved(layer.solve, keywords)
    if not bool(solution.solved.all()):
        raise failure(solution)
    problem.warn_of_trade_limits(solution.weights, holdings)
    if int(solution.status) == Status.TURNOVER_RELAXED:
        keywords["max_turnover"] = _ROOM + (solution.weights - holdings).abs().sum()
    return keywords


def _holdings(holdings: Any, names: pd.Index) -> pd.Series:
    held = pd.Series(holdings, None if labels.asset_names(holdings) else names, float).rename(str)
    if len(outside := held[held != 0].index.difference(names.map(str))):
        raise InputError(
            f"The holdings have {quoted(outside)}, which this Ξ cannot hold. Close them first, or "
            "get the trades from diffxi.allocate."
        )
    if not held.abs().sum() < 20 or held.isna().any():
        raise InputError("The holdings must be fractions of wealth, with none missing.")
    return held.reindex(names.map(str), fill_value=0.0).set_axis(names)


def _refuse_uncarried(mandate: Mandate, with_limits: bool) -> None:
    core = {"a benchmark": mandate.benchmark, "a budget other than 1": mandate.budget != 1}
    charged = ("penalty", "trading cost") if mandate.cost_aversion else ("penalty",)
    beyond_limits = [phrase for phrase, applies in core.items() if applies]
    beyond_limits += [term.phrase for term in mandate.terms if term.kind in charged]
    if terms := " and ".join(beyond_limits):
        raise InputError(
            f"This Ξ was trained with {terms}, which ξ alone does not carry, nor skfolio's or "
            "Riskfolio-Lib's uncertainty sets. Get its weights from diffxi.allocate. Or, in a "
            "library that takes cvxpy expressions, pass whole_problem=True and use the result's "
            "penalty(weights) and constraints(weights)."
        )
    limits = [term.phrase for term in mandate.terms if term.kind == "limit"]
    limits += ["constraints written in Python"] if mandate.custom else []
    if (terms := " and ".join(limits)) and not with_limits:
        raise InputError(
            f"This Ξ was trained under {terms}, which ξ alone does not carry. Pass "
            "with_limits=True and impose them: in skfolio with MeanRisk(add_constraints="
            "diffxi.interop.skfolio.limits), and elsewhere with the result's limits(weights)."
        )
