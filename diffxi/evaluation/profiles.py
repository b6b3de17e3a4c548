"""How a walk's strategies behaved through time: their lead, risk, trading and exposures."""

import pandas as pd

from diffxi.evaluation.accounts import Accounts
from diffxi.evaluation.plan import references
from diffxi.mandate.term import LinearLimit

_FEWEST_FOR_RISK = 24
TOLERATED_RISK = 1.1  # times the cap


def reference(accounts: Accounts) -> str:
    """The strategy that uses no estimate and is the one to beat."""
    return references(accounts.mandate)[0]


def cumulative_lead(accounts: Accounts) -> pd.DataFrame:
    """Dates × strategies: the running sum of net returns less the reference's. NaN after ruin."""
    returns = accounts.returns
    lead = returns.sub(returns[reference(accounts)], axis=0).cumsum()
    return lead.mask(accounts.wealth.shift(1) <= 0)


def risk_window(accounts: Accounts) -> int:
    """The periods in a trailing estimate of risk: a year and at least 24, or half of the walk."""
    wanted = max(round(accounts.panel.periods_per_year or 0), _FEWEST_FOR_RISK)
    return max(min(wanted, len(accounts.returns) // 2), 2)


def realised_risk(accounts: Accounts) -> pd.DataFrame:
    """Dates × strategies: the trailing volatility per period, or tracking error, that is capped."""
    returns = accounts.active_returns if "benchmark" in accounts.returns else accounts.returns
    return returns.rolling(risk_window(accounts)).std().mask(accounts.wealth.shift(1) <= 0)


def sector_exposure(accounts: Accounts, strategy: str = "learned") -> pd.DataFrame:
    """Dates × sectors: a strategy's summed weights, less the benchmark's if there is one."""
    return exposures(accounts, sectors(accounts), strategy)


def sectors(accounts: Accounts) -> list[LinearLimit]:
    """Each sector on the traded dates, whether or not it has a limit."""
    limits = accounts.mandate.sector_limits
    return limits.by_sector(accounts.scope) if limits.sectors else []


def other_limits(accounts: Accounts) -> list[LinearLimit]:
    """The linear limits that are not on sectors."""
    terms = (term for term in accounts.mandate.terms if term is not accounts.mandate.sector_limits)
    return [limit for term in terms for limit in term.linear_limits(accounts.scope)]


def exposures(
    accounts: Accounts, limits: list[LinearLimit], strategy: str = "learned"
) -> pd.DataFrame:
    """Dates × limits: what each of them measures."""
    weights = accounts.weights[strategy]
    active = weights - accounts.weights.get("benchmark", 0)
    return pd.DataFrame(
        {x.name: ((active if x.active else weights) * x.loadings).sum(axis=1) for x in limits}
    )
