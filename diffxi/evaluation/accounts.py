"""What each strategy of a walk held, earned and paid, date by date."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from diffxi.constants import RUIN
from diffxi.data.panel import Panel
from diffxi.errors import InputError, require_among
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.walk import Stretch, opening_holdings
from diffxi.mandate.mandate import Mandate
from diffxi.mandate.term import Scope
from diffxi.policy import ledger


@dataclass(frozen=True, eq=False, repr=False)
class Accounts:
    """Each table's row is the period so dated, and its figures are fractions of wealth.

    Attributes:
        plan: The data, the mandate and the dates of the walk.
        returns: Dates × strategies, net of costs. A ruined strategy has −1, and then zeros.
        turnover: Dates × strategies: bought plus sold.
        costs: Dates × strategies: all that was paid. The benchmark pays nothing.
        cost_parts: The same table for each kind of cost, as `summary` names them less "_costs".
        weights: By strategy, dates × assets: what is held as the period begins.
        xi: Dates × assets: the learned ξ in force, with NaN for an asset that is not listed.
        estimates: Dates × assets: the μ̂ in force, once refined, if it is.
        risk_scale: By which each date's cap was divided, for every optimised strategy but `plain`.
        cost_aversion: The multiple of the trading costs that those strategies were charged.
        listed: Dates × assets: whether it could be bought. None can, off a rebalance.
        caps: The mandate's cap on the variance, per period.
        variances: Dates × strategies: the variance that Σ predicted at each rebalance.
        relaxed: Dates × strategies: whether a limit on trades, or the cap, had to give way.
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
    cost_parts: dict[str, pd.DataFrame]
    estimates: pd.DataFrame
    risk_scale: pd.Series
    cost_aversion: pd.Series

    @property
    def panel(self) -> Panel:
        return self.plan.panel

    @property
    def mandate(self) -> Mandate:
        return self.plan.policy.mandate

    @property
    def scope(self) -> Scope:
        """The assets and the traded dates, as the mandate's terms are asked for them."""
        rows = self.panel.as_read(slice(self.plan.first, -1))
        return Scope(self.mandate, self.panel.assets, rows)

    def trades(self, strategy: str = "learned") -> pd.DataFrame:
        """Dates × assets: what was bought, or if negative sold, as each period began."""
        require_among(strategy, self.weights, "strategy")
        return self.weights[strategy] - self._holdings(strategy)

    @cached_property
    def holdings(self) -> pd.DataFrame:
        """Dates × assets: what the learned strategy held before each date's trades."""
        return self._holdings("learned")

    def _holdings(self, strategy: str) -> pd.DataFrame:
        weights, plan = self.weights[strategy], self.plan
        outcomes = torch.tensor(self.panel.returns[plan.first :]).nan_to_num()
        opening = torch.tensor(opening_holdings(plan))
        held = torch.tensor(weights.to_numpy(copy=True))
        before = ledger.holdings_before(held, outcomes, opening)
        return pd.DataFrame(before.numpy(), weights.index, weights.columns)

    def volume_traded(self, strategy: str = "learned") -> pd.DataFrame:
        """Dates × assets: each trade as a share of a day's volume. It needs a fund size."""
        if not (impact := self.mandate.market_impact).in_force:
            raise InputError("This run has no volumes. Give it --fund-size and --volumes.")
        return self.trades(strategy).abs() * impact.days_of_volume(self.scope)

    @cached_property
    def impact_rates(self) -> pd.DataFrame:
        """Dates × assets: a trade z costs this × |z|^1.5 in market impact, or × z² if so set."""
        rates = self.plan.policy.costs(self.panel, slice(self.plan.first, -1)).impact
        rates = np.zeros(self.xi.shape) + np.asarray(rates)
        return pd.DataFrame(rates, self.xi.index, self.xi.columns)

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

    @property
    def years(self) -> pd.Index:
        """The calendar year of each date."""
        if not self.panel.dated:
            raise InputError("These returns have no dates, and so no years.")
        return pd.DatetimeIndex(self.returns.index).year.rename("year")

    @cached_property
    def by_year(self) -> pd.DataFrame:
        """Years × strategies: the compounded return, net of costs."""
        return (1 + self.returns).groupby(self.years).prod() - 1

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
    rates = plan.policy.costs(panel, slice(plan.first, -1))
    entries = ledger.settle(weights, holdings, outcomes, rates)
    totals = {"gross": entries.gross, "turnover": entries.turnover, "all": entries.cost}
    parts = {k: pd.DataFrame(x.numpy().T, dates, names) for k, x in (totals | entries.paid).items()}
    gross = parts.pop("gross")
    for table in parts.values() if "benchmark" in names else ():
        table["benchmark"] = 0.0
    turnover, costs = parts.pop("turnover"), parts.pop("all")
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
        "cost_parts": {part: table.mask(stopped, 0.0) for part, table in parts.items()},
        "weights": {
            name: pd.DataFrame(x, dates, panel.assets)
            for name, x in zip(names, weights.numpy(), strict=True)
        },
        "xi": pd.DataFrame(joined("xi")[latest], dates, panel.assets),
        "estimates": pd.DataFrame(joined("estimates")[latest], dates, panel.assets),
        "risk_scale": pd.Series(joined("risk_scales")[latest], dates, name="risk_scale"),
        "cost_aversion": pd.Series(joined("cost_aversions")[latest], dates, name="cost_aversion"),
        "listed": listed,
        "caps": pd.Series(joined("caps")[latest], dates),
        "variances": pd.DataFrame(joined("variances"), dates, names),
        "relaxed": pd.DataFrame(joined("relaxed") > 0, dates, names),
        "uninvested": pd.Series(joined("uninvested"), dates),
        "refits": pd.DataFrame([stretch.refit for stretch in stretches], dates[starts]),
    }
