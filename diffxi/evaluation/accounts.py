"""What each strategy of a walk held, earned and paid, date by date."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from diffxi.constants import RUIN
from diffxi.data.panel import Panel
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.walk import Stretch, opening_holdings
from diffxi.policy import ledger
from diffxi.policy.mandate import Mandate


@dataclass(frozen=True, eq=False, repr=False)
class Accounts:
    """Each table's row is the period so dated, and its figures are fractions of wealth.

    Attributes:
        plan: The data, the mandate and the dates of the walk.
        returns: Dates × strategies, net of costs. A ruined strategy has −1, and then zeros.
        turnover: Dates × strategies: bought plus sold.
        costs: Dates × strategies: what trading cost. The benchmark pays nothing.
        weights: By strategy, dates × assets: what is held as the period begins.
        xi: Dates × assets: the learned ξ in force, with NaN for an asset that is not listed.
        listed: Dates × assets: whether it could be bought. None can, off a rebalance.
        caps: The cap on the variance, per period.
        variances: Dates × strategies: the variance that Σ predicted at each rebalance.
        relaxed: Dates × strategies: whether the turnover limit or the cap had to give way.
        uninvested: The part of the budget that too few listed assets could not fill.
        refits: What each refit learned, by the first date that used it.
    """

    plan: Plan
    returns: pd.DataFrame
    turnover: pd.DataFrame
    costs: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    xi: pd.DataFrame
    listed: pd.DataFrame
    caps: pd.Series
    variances: pd.DataFrame
    relaxed: pd.DataFrame
    uninvested: pd.Series
    refits: pd.DataFrame

    @property
    def panel(self) -> Panel:
        return self.plan.panel

    @property
    def mandate(self) -> Mandate:
        return self.plan.policy.mandate

    @cached_property
    def rebalanced(self) -> pd.Series:
        return self.listed.any(axis=1)

    @cached_property
    def over_cap(self) -> pd.DataFrame:
        """Dates × strategies: whether a limit gave way, and the risk was above the cap."""
        return self.relaxed & ~self.variances.le(self.caps * (1 + 1e-9), axis=0)

    @cached_property
    def fell_back(self) -> pd.Series:
        """True where some capped strategy could not meet the cap."""
        return self.over_cap.drop(columns="min_variance", errors="ignore").any(axis=1)

    @cached_property
    def ruined(self) -> dict[str, str]:
        """The date on which a strategy lost everything, for those that did."""
        lost = self.returns <= RUIN
        rows = {str(name): int(lost[name].argmax()) for name in lost if lost[name].any()}
        return {name: self.panel.when(self.plan.first + row) for name, row in rows.items()}

    @cached_property
    def wealth(self) -> pd.DataFrame:
        return (1 + self.returns).clip(lower=0).cumprod()

    @cached_property
    def drawdown(self) -> pd.DataFrame:
        """The fall from the highest wealth so far, as a positive fraction."""
        return 1 - self.wealth / self.wealth.cummax().clip(lower=1)

    @cached_property
    def excess_returns(self) -> pd.DataFrame:
        """Returns less the risk-free return on what is invested."""
        if (rate := self.panel.risk_free) is None:
            return self.returns
        invested = pd.DataFrame({name: x.sum(axis=1) for name, x in self.weights.items()})
        return self.returns - invested.mul(rate[self.plan.first :], axis=0)

    @cached_property
    def active_returns(self) -> pd.DataFrame:
        """Returns less the benchmark's, or the excess returns if there is no benchmark."""
        if "benchmark" not in self.returns:
            return self.excess_returns
        return self.returns.sub(self.returns["benchmark"], axis=0)


def booked(plan: Plan, stretches: Sequence[Stretch]) -> dict:
    """The fields of `Accounts` for a finished walk."""
    panel, names = plan.panel, plan.strategies
    dates = panel.dates[plan.first :]
    dates = dates if panel.dated else (dates + 1).rename("row")

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(stretch, field) for stretch in stretches])

    weights = torch.from_numpy(joined("weights")).transpose(0, 1)
    outcomes = torch.tensor(panel.returns[plan.first :]).nan_to_num()
    holdings = ledger.holdings_before(weights, outcomes, torch.tensor(opening_holdings(plan)))
    rates = torch.tensor(plan.policy.cost_rates(panel)[plan.first : -1])
    entries = ledger.settle(weights, holdings, outcomes, rates)
    gross, turnover, costs = (
        pd.DataFrame(x.numpy().T, dates, names)
        for x in (entries.gross, entries.turnover, entries.cost)
    )
    if "benchmark" in names:
        costs["benchmark"] = turnover["benchmark"] = 0.0
    lost = gross - costs <= RUIN
    stopped = lost.cummax().shift(1, fill_value=False)
    listed = pd.DataFrame(joined("listed") > 0, dates, panel.assets)
    # Between rebalances, the last ξ and the last cap stay in force.
    latest = np.maximum.accumulate(np.arange(len(dates)) * listed.any(axis=1).to_numpy())
    starts = [rows[0] - plan.first for rows in plan.stretches]
    return {
        "plan": plan,
        "returns": (gross - costs).mask(lost, -1.0).mask(stopped, 0.0),
        "turnover": turnover.mask(stopped, 0.0),
        "costs": costs.mask(stopped, 0.0),
        "weights": {
            name: pd.DataFrame(x, dates, panel.assets)
            for name, x in zip(names, weights.numpy(), strict=True)
        },
        "xi": pd.DataFrame(joined("xi")[latest], dates, panel.assets),
        "listed": listed,
        "caps": pd.Series(joined("caps")[latest], dates),
        "variances": pd.DataFrame(joined("variances"), dates, names),
        "relaxed": pd.DataFrame(joined("relaxed") > 0, dates, names),
        "uninvested": pd.Series(joined("uninvested"), dates),
        "refits": pd.DataFrame([stretch.refit for stretch in stretches], dates[starts]),
    }
