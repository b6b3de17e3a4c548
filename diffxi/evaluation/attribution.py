"""Where a strategy's net active return came from: by asset, by sector or by factor."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
import torch

from diffxi.data.estimators import FACTORS
from diffxi.data.risk import Factors
from diffxi.errors import InputError
from diffxi.evaluation.accounts import Accounts

Grouping = Literal["asset", "sector", "factor"]
# One date's loadings (n, k), with NaN where unknown, and each asset's weight in the regression.
_CrossSection = tuple[np.ndarray, np.ndarray]


def named_groupings(accounts: Accounts) -> list[Grouping]:
    """Those whose groups the user has named, the coarsest first."""
    mandate, model = accounts.mandate, accounts.panel.risk_model
    groupings: dict[Grouping, object] = {
        "sector": mandate.sector_limits.sectors,
        "factor": (model and model.factors) or mandate.factor_limits.in_force,
        "asset": True,
    }
    return [name for name, is_named in groupings.items() if is_named]


def variance_shares(parts: pd.DataFrame) -> pd.Series:
    """Each column's covariance with the rows' sums, as a share of the variance of those."""
    centred = parts - parts.mean()
    total = centred.sum(axis=1)
    return total @ centred / (total @ total or np.inf)


def attribution(accounts: Accounts, by: Grouping, strategy: str) -> pd.DataFrame:
    weights, paid = _booked(accounts, strategy)
    if "benchmark" in accounts.weights:
        weights = weights - _booked(accounts, "benchmark")[0]
    outcomes, like = accounts.panel.returns[accounts.plan.first :], accounts.weights[strategy]
    net = weights * np.nan_to_num(outcomes) - paid
    if by == "asset":
        return pd.DataFrame(net, like.index, like.columns)
    if by == "sector":
        return pd.DataFrame(_by_sector(accounts, net), like.index)
    names, sections = _loadings(accounts)
    parts = np.array([*map(_by_factor, sections, weights, outcomes)])
    costs = -paid.sum(1)
    table = np.c_[parts, net.sum(1) - costs - parts.sum(1), costs]
    return (
        pd.DataFrame(table, like.index, [*names, "specific", "costs"])
        .T.groupby(level=0, sort=False)
        .sum()
        .T
    )


def _booked(accounts: Accounts, strategy: str) -> tuple[np.ndarray, np.ndarray]:
    """The weights (D, n), and what each asset paid.

    A ruined strategy loses its wealth and no more, so that date's are scaled down to match.
    """
    plan, weights = accounts.plan, accounts.weights[strategy].to_numpy(copy=True)
    holdings = weights - accounts.trades(strategy).to_numpy()
    rates = plan.policy.costs(plan.panel, slice(plan.first, -1))
    paid = sum(each.numpy() for each in rates.paid(torch.tensor(weights), torch.tensor(holdings)))
    paid = paid * (strategy != "benchmark") + np.zeros(weights.shape)
    if strategy in accounts.ruined:
        row = int((accounts.wealth[strategy] <= 0).argmax())
        lost = np.nansum(weights[row] * plan.panel.returns[plan.first + row]) - paid[row].sum()
        for table in (weights, paid):
            table[row], table[row + 1 :] = table[row] / -lost, 0
    return weights, paid


def _by_sector(accounts: Accounts, net: np.ndarray) -> dict[str, np.ndarray]:
    if not (limits := accounts.mandate.sector_limits).sectors:
        raise InputError("This backtest has no sectors. Run it with --sectors.")
    sectors = limits.of_assets(accounts.scope)
    return {name: (net * (sectors == name)).sum(1) for name in sorted(set(sectors.flat))}


def _by_factor(section: _CrossSection, active: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Exposures times the factors' returns, which are from weighted least squares."""
    loadings, precisions = section
    known = np.isfinite(outcomes + precisions + loadings.sum(1))
    root = np.sqrt(precisions[known])
    returns, *_ = np.linalg.lstsq(root[:, None] * loadings[known], root * outcomes[known])
    return (active[known] @ loadings[known]) * returns


def _loadings(accounts: Accounts) -> tuple[list[str], Iterator[_CrossSection]]:
    """The factors' names, and the loadings that were known as each period began."""
    plan, model, limits = accounts.plan, accounts.panel.risk_model, accounts.mandate.factor_limits
    is_risky = np.where(accounts.scope.is_cash, np.nan, 1.0)
    if model and model.factors:

        def given(version: int) -> _CrossSection:
            loadings, specific = (part[version, model.place] for part in model.source)
            is_covered = (model.place >= 0) & (version >= 0)
            return loadings, np.where(is_covered, is_risky / specific.clip(1e-12), np.nan)

        return list(model.factors), map(given, model.version[plan.first : -1])
    if limits.in_force:
        tables = limits.loadings(accounts.scope)
        by_date = np.stack([np.broadcast_to(x, accounts.xi.shape) for x in tables.values()], -1)
        return list(tables), ((loadings, is_risky) for loadings in by_date)
    if not plan.policy.estimators.uses_factors(plan.past(len(plan.panel) - 1)):
        raise InputError(
            "This backtest has no factors. Run it with --risk-model, --exposures or --factors."
        )
    count = plan.policy.estimators.factors or FACTORS
    return [f"factor_{k + 1}" for k in range(count)], _estimated(accounts, count, is_risky)


def _estimated(accounts: Accounts, count: int, is_risky: np.ndarray) -> Iterator[_CrossSection]:
    """The largest factors of the last rebalance's Σ."""
    plan, section = accounts.plan, (np.zeros((len(is_risky), count)), np.nan * is_risky)
    for row, listed in enumerate(accounts.listed.to_numpy(), plan.first):
        if len(columns := np.flatnonzero(listed & (is_risky > 0))):
            past = plan.past(row)
            sigma = plan.policy.estimators.sigma(past, len(past), columns, as_factors=True)
            assert isinstance(sigma, Factors)
            largest = np.argsort(-(sigma.loadings**2).sum(0), kind="stable")[:count]
            section = np.zeros((len(is_risky), count)), np.nan * is_risky
            section[0][columns, : len(largest)] = sigma.loadings[:, largest]
            section[1][columns] = 1 / sigma.specific_variance.clip(1e-12)
        yield section
