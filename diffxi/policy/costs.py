"""What trading and holding cost, by name, and how much of it the optimiser charges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from diffxi.data.panel import BORROW, COST, VOLATILITY, VOLUME, DatedTerms
from diffxi.errors import InputError, quoted
from diffxi.policy.engine import Engine
from diffxi.problem.costs import ON_POSITIONS, ON_TRADES, RATES, Costs

ByName = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class CostModel:
    """The next period's figures, in fractions. A panel's `terms` hold those of other dates."""

    flat: float | None = 0.0  # of the value traded, for any asset not named; None if all must be
    named: ByName = ()
    aversion: float = 0.0  # the multiple of the trading costs that the optimiser charges
    horizon: float = 1.0  # the periods over which it spreads them, since μ̂ is for one
    flat_fee: float | None = 0.0  # of a short position, each period
    named_fees: ByName = ()
    fund_size: float | None = None  # in money. Without one there is no market impact
    impact: float = 1.0
    impact_power: float = 1.5
    volumes: ByName = ()  # in money, a day
    volatilities: ByName = ()  # of a day's return

    @property
    def has_fees(self) -> bool:
        return bool(self.flat_fee or self.named_fees)

    def rates(
        self, assets: Sequence[str], cash: str | None, dated: DatedTerms, engine: Engine
    ) -> Costs:
        """Each is (n,), or (R, n) where `dated` has it, or the number 0. Cash costs nothing."""
        is_charged = np.array(assets, object) != cash

        def rate(values: np.ndarray) -> Tensor:
            return engine.tensor(np.where(is_charged, values, 0))

        def figure(term: str) -> np.ndarray:
            return dated[term] if term in dated else self.by_name(term, assets, cash)

        costs = Costs(rate(figure(COST)), impact_power=self.impact_power)
        if self.has_fees:
            costs = replace(costs, borrow=rate(figure(BORROW)))
        if self.fund_size and self.impact:
            days = self.fund_size / figure(VOLUME)
            impact = self.impact * figure(VOLATILITY) * days ** (self.impact_power - 1)
            costs = replace(costs, impact=rate(impact))
        return costs

    def by_name(self, term: str, assets: Sequence[str], cash: str | None) -> np.ndarray:
        """One of the next period's figures (n,). It is NaN for cash, if that has none."""
        named, flat, what, remedy = {
            COST: (self.named, self.flat, "cost", "Add them to --cost-bps"),
            BORROW: (self.named_fees, self.flat_fee, "borrowing fee", "Add them to --borrow-bps"),
            VOLUME: (self.volumes, None, "volume", "Add them to --volumes"),
            VOLATILITY: (self.volatilities, None, "volatility", "Give the returns too"),
        }[term]
        known = dict(named)
        if flat is None and (lacking := [a for a in assets if a not in known and a != cash]):
            raise InputError(f"There is no {what} for {quoted(lacking)}. {remedy}.")
        return np.array([known.get(name, flat) for name in assets], float)

    def at_its_dearest(self, names: Sequence[str]) -> tuple["CostModel", list[str]]:
        """With the worst of the others' figures for the names that lack one, and those names."""
        tables = {"named": max} if self.flat is None else {}
        tables |= {"named_fees": max} if self.flat_fee is None else {}
        tables |= {"volumes": min, "volatilities": max} if self.fund_size else {}
        filled: dict[str, Any] = {}
        lacking: dict[str, float] = {}
        for table, worst in tables.items():
            known = dict(getattr(self, table))
            added = dict.fromkeys(set(names) - set(known), worst(known.values(), default=np.nan))
            filled[table], lacking = tuple((known | added).items()), lacking | added
        return replace(self, **filled), [name for name in names if name in lacking]


def on_rows(costs: Costs, rows: int | slice) -> Costs:
    """The rates of some dates."""
    rates = {name: getattr(costs, name) for name in RATES}
    dated = {name: rate[rows] for name, rate in rates.items() if np.ndim(rate) == 2}
    return replace(costs, **dated) if dated else costs


def of_assets(costs: Costs, kept: np.ndarray) -> Costs:
    rates = {name: getattr(costs, name) for name in RATES}
    own = {name: rate[..., kept.tolist()] for name, rate in rates.items() if np.ndim(rate)}
    return replace(costs, **own)


def held_for(costs: Costs, periods: Tensor | float) -> Costs:
    """With the rates on positions for so many periods: a number, or (R, 1)."""
    fees = holding_terms(costs)
    return (
        replace(costs, **{name: periods * rate for name, rate in fees.items()}) if fees else costs
    )


def holding_terms(costs: Costs) -> dict[str, Any]:
    """The layer's terms for what positions cost."""
    rates = {name: getattr(costs, name) for name in ON_POSITIONS}
    return {name: rate for name, rate in rates.items() if isinstance(rate, Tensor)}


def trading_terms(costs: Costs, multiple: Tensor | float) -> dict[str, Tensor]:
    """The layer's terms that charge a multiple of what trades cost."""
    rates = {name: getattr(costs, name) for name in ON_TRADES}
    return {name: multiple * rate for name, rate in rates.items() if isinstance(rate, Tensor)}
