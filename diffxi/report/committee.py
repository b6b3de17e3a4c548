"""An allocation as one page, for the people who must approve it."""

import math
from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from diffxi._version import __version__
from diffxi.policy.allocation import Allocation
from diffxi.report import allocation
from diffxi.report import axes as layout
from diffxi.report.pages import picture, rendered
from diffxi.report.tables import Table, number

_MOST_BARS, _MOST_LISTED = 20, 6
# Of what may hold a weight, these are no limits, or else have a row of their own.
_NO_LIMITS = {"Ξ", "budget", "risk cap", "turnover limit", "gross limit"}


def page(result: Allocation) -> str:
    is_traded, has_sectors = result.holdings is not None, result.sectors is not None
    return rendered(
        "allocation.html",
        result=result,
        version=__version__,
        cards=list(_cards(result)),
        summary=list(allocation.summary(result, result.periods_per_year)),
        weights=picture(_weights, result),
        sectors=picture(_sectors, result) if has_sectors else None,
        restraint=picture(_restraint, result),
        moved=_moved(result),
        trades=allocation.trades_table(result) if is_traded else None,
        limits=Table(
            "The limits that bind",
            ["Limit", "What it holds"],
            list(_binding(result)),
            ends_in_text=True,
        ),
        every_asset=_every_asset(result),
    )


def _active(result: Allocation) -> pd.Series:
    return result.weights - (0 if result.benchmark is None else result.benchmark)


def _cards(result: Allocation) -> Iterator[tuple[str, str]]:
    year = result.periods_per_year or 1
    unit, is_active = (
        "a year" if result.periods_per_year else "a period",
        result.benchmark is not None,
    )
    expected = year * float(_active(result) @ result.estimate)
    yield f"Expected {'active ' * is_active}return, {unit}", f"{expected:.2%}"
    risk = "Tracking error" if is_active else "Volatility"
    yield f"{risk}, {unit}", f"{year**0.5 * result.volatility:.2%}"
    yield "Names held", f"{(result.weights.abs() > 1e-7).sum():,}"
    if result.turnover is not None and result.cost is not None:
        yield "Turnover", f"{result.turnover:.2%}"
        yield "Cost, basis points", f"{1e4 * result.cost:.2f}"


def _columns(result: Allocation) -> pd.DataFrame:
    columns = {"Weight, %": result.weights}
    if result.benchmark is not None:
        columns["Over the benchmark, points"] = _active(result)
    return 100 * pd.DataFrame(columns | {"Share of the risk, %": result.risk_contributions})


def _weights(result: Allocation) -> Figure:
    table, bets = _columns(result), _active(result).abs()
    table = table[(bets > 1e-7) | (result.weights != 0)] if result.weights.any() else table
    return layout.bars(layout.largest(table, bets[table.index], _MOST_BARS, table.columns[-2]))


def _sectors(result: Allocation) -> Figure:
    table = _columns(result).groupby(result.sectors).sum()
    return layout.bars(
        layout.largest(table, table.iloc[:, -1].abs(), _MOST_BARS, table.columns[-2])
    )


def _moved(result: Allocation) -> float | None:
    """The share of the wealth that Ξ puts elsewhere."""
    trusting = result.weights_without_xi
    return None if trusting is None else float((result.weights - trusting).abs().sum() / 2)


def _restraint(result: Allocation) -> Figure | None:
    if result.weights_without_xi is None or (_moved(result) or 0) < 1e-5:
        return None
    change = result.weights - result.weights_without_xi
    names = change[change.abs() > 1e-7].abs().nlargest(_MOST_BARS).index
    columns = {"Weight without Ξ, %": result.weights_without_xi, "Change by Ξ, points": change}
    columns["Taken off the estimate, % a period"] = result.charges["estimation"]
    return layout.bars(100 * pd.DataFrame(columns).loc[change[names].sort_values().index])


def _binding(result: Allocation) -> Iterator[list[str]]:
    year = result.periods_per_year or 1
    if result.cap_binds:
        yield ["Risk cap", f"The risk, at {math.sqrt(year * result.max_variance):.2%}"]
    totals = {"turnover": result.turnover, "gross": result.weights.abs().sum()}
    for name, total in totals.items():
        if result.charges[name].abs().max() > 1e-12 and total is not None:
            yield [f"{name.capitalize()} limit", f"The total, at {total:.2%}"]
    for name, side in allocation.binding_sides(result).items():
        exposure = number(result.limits["exposure"][name], ".4f")
        yield [f"Limit on {name}", f"The exposure, at its {side} of {exposure}"]
    for reason, names in result.held_by.groupby(result.held_by).groups.items():
        if reason not in _NO_LIMITS and not str(reason).startswith("limit on "):
            more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
            yield [str(reason).capitalize(), ", ".join(map(str, names[:_MOST_LISTED])) + more]


def _every_asset(result: Allocation) -> Table:
    columns = {
        "Weight %": result.weights,
        "Benchmark %": result.benchmark,
        "Without Ξ %": result.weights_without_xi,
        "Risk %": result.risk_contributions,
        "Estimate %": result.estimate,
        "√ξ %": result.xi**0.5,
    }
    table = 100 * pd.DataFrame({name: x for name, x in columns.items() if x is not None})
    cells = table.sort_values("Weight %", ascending=False, kind="stable").map(number)
    rows = [[str(name), *row, result.held_by[name]] for name, *row in cells.itertuples()]
    return Table("Every asset", ["Asset", *table, "Held by"], rows, ends_in_text=True)
