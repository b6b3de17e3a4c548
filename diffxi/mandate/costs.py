"""What a portfolio pays or is charged: spreads, market impact, borrowing fees and variance."""

from __future__ import annotations

import numbers
import re
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator

from diffxi import data
from diffxi.data.warnings import warn
from diffxi.mandate.bounds import stated_bounds
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.core import Core
from diffxi.mandate.lazy import np
from diffxi.mandate.term import Scope, Term
from diffxi.setting import Accepts, NotNegative, Positive, Section, Table, as_table, flag, setting

if TYPE_CHECKING:
    from diffxi.mandate.files import MandateFiles


def _basis_points(value: Any, *, most: float) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number or a file's name")
    if not isinstance(value, str | numbers.Real):
        return as_table(value)
    try:
        number = float(value)
    except ValueError:
        return value
    if not 0 <= number <= most:
        raise ValueError(f"it must be from 0 to {most}")
    return number


def _money(value: Any) -> Any:
    """A number, which may be written as 500m, $1.5bn or 500,000,000."""
    pattern = r"[$€£]?(\d{1,3}(?:,\d{3})+|[\d.]+) ?(k|m|mm|mn|b|bn|)"
    if not isinstance(value, str) or not (found := re.fullmatch(pattern, value.strip().lower())):
        return value
    return float(found[1].replace(",", "")) * {"k": 1e3, "m": 1e6, "b": 1e9, "": 1}[found[2][:1]]


def _power(value: float) -> float:
    if value not in (1.5, 2):
        raise ValueError("it must be 1.5 or 2")
    return value


_NUMBER_OR_TABLE = Accepts("float | Table", "NUMBER")
Cost = Annotated[Any, BeforeValidator(partial(_basis_points, most=5000)), _NUMBER_OR_TABLE]
Fee = Annotated[Any, BeforeValidator(partial(_basis_points, most=100_000)), _NUMBER_OR_TABLE]
Money = Annotated[Positive, BeforeValidator(_money), Accepts("float | str", "MONEY", False)]


class RiskAversion(Term):
    """A charge on the variance, beside the cap or in its place."""

    label, phrase, kind, charge = "risk aversion", "a risk aversion", "penalty", "risk_aversion"

    risk_aversion: NotNegative = setting(
        0.0, "γ: each portfolio is charged γ/2 times its variance. The default is then no cap."
    )

    @property
    def in_force(self) -> bool:
        return self.risk_aversion > 0

    def keywords(self, scope: Scope) -> dict[str, Any]:
        return {"risk_aversion": self.risk_aversion}


class Spread(Term):
    """A cost in proportion to the value traded."""

    label, phrase, kind = "cost", "costs in the optimiser", "trading cost"
    charge, kink, in_paper, worst = "cost", "holding", True, {"rates": max}

    class Sources(Section):
        cost_bps: Cost = setting(
            10.0,
            "The cost of trading, in basis points of the value traded, or a file of them by asset "
            "and perhaps by date.",
        )

    rates: ByAsset = ByAsset(others=0.0)  # as fractions

    @property
    def in_force(self) -> bool:
        """Always, so that every problem that has holdings has a cost, if only of 0."""
        return True

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        if (source := given.cost_bps) is None:
            return self
        if isinstance(source, float):
            return self.replace(rates=ByAsset(others=_fraction(source, "cost_bps", 0.05, files)))
        table = files.on_every_row(
            data.read_costs(source, **files.options) / 1e4, "cost_bps", "max"
        )
        return self.replace(rates=files.kept("cost_bps", table).over(self.rates))

    def keywords(self, scope: Scope) -> dict[str, Any]:
        rates = scope.required(self.rates, "cost", "Add them to --cost-bps")
        return {"cost": np.where(scope.is_cash, 0, rates)}


class MarketImpact(Term):
    """A cost that grows faster than the trade, from the fund's size and each asset's volume."""

    label, phrase, kind, charge = "market impact", "market impact", "trading cost", "impact"
    in_paper, worst = True, {"volumes": min, "volatilities": max}
    needs = {"fund_size": "volumes", "volumes": "fund_size"}
    needs |= {"impact": "volumes", "impact_power": "volumes"}

    class Sources(Section):
        volumes: Table = setting(
            None, "A file of the mean value of each asset traded a day, in money, perhaps by date."
        )

    fund_size: Money | None = setting(
        None, "The fund's value, such as 500m. With --volumes it turns on market impact."
    )
    impact: NotNegative = setting(
        1.0, "b: trading a fraction z of the fund costs b·σ·√(|z|·size/volume)·|z|, with σ daily."
    )
    impact_power: Annotated[float, AfterValidator(_power)] = setting(
        1.5, "Of |z| in that cost. 2 takes the square root away."
    )
    volumes: ByAsset = ByAsset()  # in money, a day
    volatilities: ByAsset = ByAsset()  # of a day's return

    @property
    def in_force(self) -> bool:
        return self.fund_size is not None

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        if not self.fund_size:
            return self
        from diffxi.data import liquidity

        files.year("Market impact needs a day's volatility, so --fund-size")
        volumes, volatilities, panel = self.volumes, self.volatilities, files.panel
        if not files.timeline.stands_for:
            volatilities = files.by_asset(liquidity.daily_volatilities(panel)).over(volatilities)
        if given.volumes is not None:
            table = liquidity.with_gaps_noted(data.read_volumes(given.volumes, **files.options))
            table = files.on_every_row(table, "volumes", "min").drop(
                columns=mandate.cash or [], errors="ignore"
            )
            volumes = files.kept("volumes", liquidity.without_free_trades(table)).over(volumes)
        if given.volumes is not None or "fund_size" in files.given:
            by_row = np.atleast_2d(volumes.on(panel.assets, np.arange(len(panel) + 1)))
            files.refuse_unit(liquidity.misfit(panel, by_row, self.fund_size))
        return self.replace(volumes=volumes, volatilities=volatilities)

    def days_of_volume(self, scope: Scope) -> np.ndarray:
        """The days of each asset's volume that the whole fund comes to. It is 0 for cash."""
        volumes = scope.required(self.volumes, "volume", "Add them to --volumes")
        return np.where(scope.is_cash, 0, self.fund_size / volumes)

    def keywords(self, scope: Scope) -> dict[str, Any]:
        if not self.impact:
            return {"impact_power": self.impact_power}
        days = self.days_of_volume(scope)
        volatilities = scope.required(self.volatilities, "volatility", "Give the returns too")
        rates = self.impact * volatilities * days ** (self.impact_power - 1)
        return {"impact": np.where(scope.is_cash, 0, rates), "impact_power": self.impact_power}


class Borrowing(Term):
    """A fee on short positions."""

    label, phrase, kind = "borrowing fee", "borrowing fees", "penalty"
    charge, kink, worst = "borrow", "zero", {"fees": max}

    class Sources(Section):
        borrow_bps: Fee = setting(
            0.0,
            "The yearly fee on short positions, in basis points, or a file of them by asset and "
            "perhaps by date.",
        )

    fees: ByAsset = ByAsset(others=0.0)  # as fractions, each period

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        if (source := given.borrow_bps) is None:
            return self
        if isinstance(source, float):
            fee = _fraction(source, "borrow_bps", 1, files)
            fees = ByAsset(others=fee and fee / files.year("--borrow-bps"))
        else:
            table = (
                data.read_borrow_fees(source, **files.options) / 1e4 / files.year("--borrow-bps")
            )
            table = files.on_every_row(table, "borrow_bps", "max")
            fees = files.kept("borrow_bps", table).over(self.fees)
        lower, _ = stated_bounds(
            Scope(mandate, files.panel.assets, np.arange(len(files.panel) + 1))
        )
        if fees and lower.min() >= 0 and not files.is_update and not files.given.get("rival"):
            warn("--borrow-bps has no effect, since the bounds allow no short position.")
        return self.replace(fees=fees)

    def keywords(self, scope: Scope) -> dict[str, Any]:
        fees = scope.required(self.fees, self.label, "Add them to --borrow-bps")
        return {"borrow": np.where(scope.is_cash, 0, fees)}


def _fraction(basis_points: float, name: str, least: float, files: MandateFiles) -> float:
    if 0 < basis_points < least:
        files.refuse_unit(
            f"{flag(name)} is in basis points, so {basis_points:g} makes it almost free. For a "
            f"cost of {basis_points:.2%}, give {1e4 * basis_points:g}."
        )
    return basis_points / 1e4
