"""A backtest, a sweep, a learned Ξ or an allocation at a glance, in a terminal or a notebook."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from diffxi.errors import printable
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.sweep import Sweep
from diffxi.policy.allocation import Allocation
from diffxi.report import allocation, backtest_plots, style, sweep
from diffxi.report import axes as layout
from diffxi.report.pages import rendered
from diffxi.report.tables import Table, lines, number, sentences
from diffxi.report.walk_tables import brief_table
from diffxi.storage.learned import LearnedXi

Result = Backtest | LearnedXi | Allocation | Sweep
MOST_ROWS, MOST_WARNINGS = 10, 3


@dataclass(frozen=True)
class Glance:
    table: Table
    remarks: list[str]


def text(result: Result) -> str:
    glance = _glance(result)
    return "\n".join([*lines(glance.table), *map(printable, glance.remarks)])


def html(result: Result) -> str:
    return rendered("glance.html", glance=_glance(result))


def figure(result: Result) -> Figure:
    with style.styled():
        if isinstance(result, Backtest):
            return backtest_plots.wealth_and_drawdown(result)
        if isinstance(result, Sweep):
            return sweep.heat_map(result)
        if isinstance(result, LearnedXi):
            return _doubts(result)
        return _trades(result)


def _glance(result: Result) -> Glance:
    if isinstance(result, Backtest):
        table, remarks = brief_table(result), [result.headline]
    elif isinstance(result, Sweep):
        table, remarks = sweep.sweep_table(result), [result.verdict]
    elif isinstance(result, LearnedXi):
        table = _xi_table(result)
        remarks = [*result.origin.lessons, *sentences(result.verdict or "")[:3]]
    else:
        is_traded = result.holdings is not None
        table = (allocation.trades_table if is_traded else allocation.weights_table)(result)
        remarks = list(allocation.summary(result, result.periods_per_year))
    remarks += [f"Note: {warning}" for warning in result.warnings[:MOST_WARNINGS]]
    if (more := len(result.warnings) - MOST_WARNINGS) > 0:
        remarks.append(f"Its .warnings has {more} more.")
    most = len(table.rows) if isinstance(result, Backtest) else MOST_ROWS
    return Glance(table.shortened(most), list(filter(None, remarks)))


def _xi_table(learned: LearnedXi) -> Table:
    columns = {"√ξ %": 100 * learned.xi**0.5}
    if learned.next_estimate is not None:
        columns["Estimate %"] = 100 * learned.next_estimate
    rows = [
        [str(asset), *(number(column[asset], ".3f") for column in columns.values())]
        for asset in learned.xi.sort_values(ascending=False, kind="stable").index
    ]
    title = (
        f"The learned Ξ of {len(rows)} assets for {learned.origin.next_period}, least trusted first"
    )
    return Table(title, ["Asset", *columns], rows)


def _doubts(learned: LearnedXi) -> Figure:
    doubt = 100 * learned.xi.sort_values(ascending=False, kind="stable") ** 0.5
    drawn, (axes,) = layout.panels(layout.asset_rows_height(len(doubt)), 1, 1)
    axes.barh(np.arange(len(doubt)) + 1, doubt, 0.8, color=style.COLOURS["learned"])
    layout.asset_rows(axes, doubt.index.tolist(), "ξ")
    layout.title(axes, "√ξ, the doubt about each estimate, % a period")
    return drawn


def _trades(result: Allocation) -> Figure:
    sizes = result.weights if result.trades is None else result.trades
    names = sizes[sizes.abs().nlargest(layout.MOST_NAMED).index].sort_values(ascending=False).index
    drawn, (axes,) = layout.panels(layout.asset_rows_height(len(names)) + 0.3, 1, 1)
    rows, colour = np.arange(len(names)) + 1, style.COLOURS["learned"]
    axes.barh(rows, 100 * result.weights[names], 0.7, color=colour, label="New weight")
    for weights, label, marker in (
        (result.holdings, "Held", "o"),
        (result.benchmark, "Benchmark", "|"),
    ):
        if weights is not None:
            axes.scatter(
                100 * weights[names], rows, c="#000000", marker=marker, label=label, zorder=3
            )
    layout.asset_rows(axes, names.tolist())
    largest = "positions" if result.trades is None else "trades"
    layout.title(axes, f"Weights, %, of the {len(names)} largest {largest}")
    layout.legend(drawn)
    return drawn
