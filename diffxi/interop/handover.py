"""Handing a learned Ξ to a library that matches assets by position and knows no mandate."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.data.risk import Factors
from diffxi.errors import InputError, quoted
from diffxi.policy.costs import trading_terms
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.policy.region import Region
from diffxi.storage.exports import opened
from diffxi.storage.learned import MEMORISED, REFINED, LearnedXi

logger = logging.getLogger(__name__)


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

    @property
    def sqrt_xi(self) -> np.ndarray:
        """√ξ, (n,)."""
        return np.sqrt(self.xi.to_numpy())

    def penalty(self, weights: Any) -> Any:
        """What comes off the expected return: √(dᵀΞd), and the risk and costs that are charged."""
        import cvxpy as cp

        mandate, rates = self.mandate, self.mandate.rates(self._assets)
        penalty = cp.norm(cp.multiply(self.sqrt_xi, self._active(weights)))
        if mandate.risk_aversion:
            penalty += mandate.risk_aversion / 2 * cp.sum_squares(self._risks(weights))
        if mandate.costs.has_fees:
            penalty += np.asarray(rates.borrow) @ cp.neg(weights)
        if self.holdings is None or not mandate.costs.aversion:
            return penalty
        traded = cp.abs(weights - self.holdings.to_numpy())
        charged = trading_terms(rates, mandate.costs.aversion / mandate.costs.horizon)
        powers = {"cost": traded, "impact": traded**rates.impact_power}
        return penalty + sum(rate.numpy() @ powers[name] for name, rate in charged.items())

    def limits(self, weights: Any) -> list[Any]:
        """Every limit but the budget and the cap: bounds, groups, sectors, gross and turnover."""
        import cvxpy as cp

        region = self._region
        limits = _between(weights, region.lower[0].numpy(), region.upper[0].numpy())
        if (exposures := region.exposures) is not None:
            ends = exposures.lower[0].numpy(), exposures.upper[0].numpy()
            limits += _between(exposures.matrix.numpy() @ weights, *ends)
        if region.max_gross is not None:
            limits.append(cp.norm1(weights) <= region.max_gross)
        if self.holdings is not None and self.mandate.max_turnover is not None:
            limits.append(cp.norm1(weights - self.holdings.to_numpy()) <= self.mandate.max_turnover)
        return limits + list(region.constraints(weights) if region.constraints else [])

    def constraints(self, weights: Any) -> list[Any]:
        """The budget, the cap and `limits`."""
        import cvxpy as cp

        risks, budget = self._risks(weights), self._region.budget
        volatility = np.sqrt(self.max_variance or 0)
        filled = [] if budget is None else [cp.sum(weights) == float(budget[0])]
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
    def _assets(self) -> list[str]:
        return [str(asset) for asset in self.xi.index]

    @property
    def _region(self) -> Region:
        listed = ~np.isin(self._assets, self.passive)[None]
        benchmark = None if self.benchmark is None else self.benchmark.to_numpy()[None]
        return Region.of(self.mandate, self._assets, listed, benchmark, Engine())

    def _active(self, weights: Any) -> Any:
        return weights if self.benchmark is None else weights - self.benchmark.to_numpy()


def _between(values: Any, lower: np.ndarray, upper: np.ndarray) -> list[Any]:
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
    if holdings is None and learned.origin.learned_cost_aversion and not mandate.costs.fund_size:
        mandate = mandate.with_cost_aversion(0.0)  # as in `allocate`, there is no trade to charge
    if not whole_problem:
        _refuse_uncarried(mandate, with_limits)
    if mandate.links_dates and holdings is None:
        term = "costs in the optimiser" if mandate.max_turnover is None else "a turnover limit"
        raise InputError(f"This Ξ was trained with {term}, so it needs today's holdings=.")
    names = pd.Index(list(assets))
    if untrained := [name for name in names if str(name) in learned.left_out]:
        raise InputError(
            f"Training left out {quoted(untrained)}, which could not be held when it ended, so "
            "they have no ξ. Drop them here too."
        )
    order = np.argsort(labels.positions(names, learned.assets, "the data"))
    for caveat in {MEMORISED, REFINED}.intersection(learned.caveats):
        logger.warning("%s", caveat)
    sigma, factors = learned.sigma, learned.covariance
    terms = Terms(
        learned.xi.iloc[order].set_axis(names),
        None if sigma is None else pd.DataFrame(sigma.to_numpy()[order][:, order], names, names),
        learned.max_variance,
        mandate,
        None if learned.benchmark is None else learned.benchmark.iloc[order].set_axis(names),
        passive=learned.passive,
        factors=Factors(*(x[order] for x in factors)) if isinstance(factors, Factors) else None,
    )
    return terms if holdings is None else replace(terms, holdings=_holdings(holdings, names))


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
    beyond_limits = {
        "a benchmark": mandate.benchmark,
        "a budget other than 1": mandate.budget != 1,
        "costs in the optimiser": mandate.costs.aversion,
        "market impact": mandate.costs.aversion and mandate.costs.fund_size,
        "borrowing fees": mandate.costs.has_fees,
        "a risk aversion": mandate.risk_aversion,
    }
    if terms := " and ".join(term for term, present in beyond_limits.items() if present):
        raise InputError(
            f"This Ξ was trained with {terms}, which ξ alone does not carry, nor skfolio's or "
            "Riskfolio-Lib's uncertainty sets. Get its weights from diffxi.allocate. Or, in a "
            "library that takes cvxpy expressions, pass whole_problem=True and use the result's "
            "penalty(weights) and constraints(weights)."
        )
    limits = {
        "bounds on the weights": any(mandate.lower) or min(mandate.upper) < 1,
        "a file of bounds": mandate.listed_bounds,
        "limits on exposures": mandate.exposures,
        "group limits": mandate.groups,
        "sector limits": mandate.max_sector_active is not None,
        "a gross limit": mandate.max_gross is not None,
        "a turnover limit": mandate.max_turnover is not None,
        "constraints written in Python": mandate.custom,
    }
    terms = " and ".join(term for term, present in limits.items() if present)
    if terms and not with_limits:
        raise InputError(
            f"This Ξ was trained under {terms}, which ξ alone does not carry. Pass "
            "with_limits=True and impose them: in skfolio with MeanRisk(add_constraints="
            "diffxi.interop.skfolio.limits), and elsewhere with the result's limits(weights)."
        )
