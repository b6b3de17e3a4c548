"""An allocation as tables and sentences."""

import math
from collections.abc import Iterator

import numpy as np

from diffxi.policy.allocation import Allocation
from diffxi.report.tables import Table, number

# The headings of those charges whose names will not do.
_HEADINGS = {"estimation": "Ξ", "exposures": "Limits", "risk_aversion": "Aversion"}


def _by_weight(result: Allocation) -> list[str]:
    return list(result.weights.sort_values(ascending=False, kind="stable").index)


def weights_table(result: Allocation) -> Table:
    rows = [
        [
            str(asset),
            number(result.weights[asset], ".6f"),
            number(100 * result.estimate[asset], ".3f"),
        ]
        for asset in _by_weight(result)
    ]
    return Table(f"From {result.source}", ["Asset", "Weight", "Estimate %"], rows)


def trades_table(result: Allocation) -> Table:
    """The names that are traded, from the largest purchase to the largest sale."""
    table = result.table.sort_values("trade", ascending=False, kind="stable")
    shown = {"Held %": "holding", "Trade %": "trade", "Weight %": "weight"}
    shown |= {"Benchmark %": "benchmark"} if "benchmark" in table else {}
    counted = {"Trade amount": "trade_amount", "Shares": "trade_shares"}
    counted = {heading: name for heading, name in counted.items() if name in table}
    is_fractional = result.trade_shares is not None and (result.trade_shares % 1).any()
    specs = {"trade_shares": "+,.10g"} if is_fractional else {}
    rows = [
        [
            str(asset),
            *(number(100 * row[c], "+.3f" if c == "trade" else ".3f") for c in shown.values()),
            *(number(row[name], specs.get(name, "+,.0f")) for name in counted.values()),
            row["held_by"],
        ]
        for asset, row in table[table.filter(["trade", "trade_shares"]).any(axis=1)].iterrows()
    ]
    title = f"Trades in {len(rows)} of {len(table)} names, from {result.source}"
    return Table(title, ["Asset", *shown, *counted, "Held by"], rows, ends_in_text=True)


def charges_table(result: Allocation) -> Table:
    """Only the terms that charge some asset get a column."""
    charges = 100 * result.charges
    charges = charges.loc[:, charges.abs().max() >= 5e-4]
    rows = [
        [
            str(asset),
            number(100 * result.weights[asset], ".3f"),
            number(100 * result.estimate[asset], ".3f"),
            *(number(charge, ".3f") for charge in charges.loc[asset].to_numpy()),
            result.held_by[asset],
        ]
        for asset in _by_weight(result)
    ]
    title = "What each term takes off each estimate, % a period. The charges add up to the estimate"
    headings = [_HEADINGS.get(name, name.capitalize()) for name in charges.columns]
    header = ["Asset", "Weight %", "Estimate", *headings, "Held by"]
    return Table(title, header, rows, ends_in_text=True)


def binding_sides(result: Allocation) -> dict[str, str]:
    """Whether each linear limit that binds is at its most or its least."""
    limits = result.limits
    ends = limits["max"].where(limits["price"] > 0, limits["min"])
    prices = limits["price"][(limits["price"] != 0) & ((limits["exposure"] - ends).abs() < 1e-7)]
    return {str(name): "most" if price > 0 else "least" for name, price in prices.items()}


def summary(result: Allocation, periods_per_year: float | None) -> Iterator[str]:
    year, unit = periods_per_year or 1, "year" if periods_per_year else "period"
    expected, names = result.expected_return, ("return", "volatility")
    if result.benchmark is not None:
        expected -= float(result.benchmark @ result.estimate)
        names = "active return", "tracking error"
    cap = f"The cap of {math.sqrt(year * result.max_variance):.2%} "
    cap += "is not met" if result.cap_relaxed else "binds" if result.cap_binds else "does not bind"
    yield (
        f"Expected {names[0]} {year * expected:.2%} and {names[1]} "
        f"{math.sqrt(year) * result.volatility:.2%} a {unit}, if the estimates are right. "
        f"{cap if math.isfinite(result.max_variance) else 'There is no cap'}."
    )
    if result.risk_scale != 1:
        yield (
            f"That is the mandate's {math.sqrt(year * result.max_variance * result.risk_scale):.2%}"
            f", with its variance divided by the risk scale of {result.risk_scale:.2f}."
        )
    if result.size_gap is not None:
        yield (
            f"It holds {np.count_nonzero(result.weights)} names. The limits on names and sizes "
            f"lower the objective by {100 * year * result.size_gap:.2f} points a {unit}. No other "
            "choice of names could win back more than that."
        )
    if sides := binding_sides(result):
        yield f"At a limit: {', '.join(f'{name} (its {side})' for name, side in sides.items())}."
    if result.turnover is not None and result.cost is not None:
        money = f", or {result.cost * result.value:,.0f} in money" if result.value else ""
        yield (
            f"Turnover is {result.turnover:.2%} of wealth, bought plus sold. It costs "
            f"{1e4 * result.cost:.2f} basis points of wealth{money}."
        )
    if (shares := result.volume_traded) is not None and result.impact:
        yield (
            f"Market impact is {1e4 * result.impact:.2f} of those basis points. The heaviest trade "
            f"is {shares.max():.1%} of a day's volume, in {shares.idxmax()}."
        )
    if result.borrow:
        yield f"The short positions cost {year * result.borrow:.2%} of wealth a {unit} in fees."
    if result.trade_shares is not None:
        broken = len(result.broken_limits)
        yield (
            f"In whole lots there are {(result.trade_shares != 0).sum()} orders, which leave "
            f"{result.cash_left:z,.2f} in cash after costs."
            + ("" if broken else " They break no limit.")
        )
        yield from (f"Rounding breaks a limit: {each}." for each in result.broken_limits)
