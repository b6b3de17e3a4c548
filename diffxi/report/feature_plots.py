"""What the features do to ξ."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from diffxi.evaluation.backtest import Backtest
from diffxi.report import axes as layout
from diffxi.report.style import COLOURS, CYCLE, literal
from diffxi.report.walk_plots import time_axis

SLOPE = "slope: "  # begins the name of a feature's column in a table of refits
_TITLES = {
    "restraint": "The learned restraint: 0 is Markowitz",
    "size": "The share of face value at which the estimates are taken",
    "cost_aversion": "The multiple of the trading costs that is charged",
    "kappa": "The tuned κ",
}


def effects(table: pd.DataFrame) -> Figure:
    """Each feature's factor on ξ, with its interval. One whose interval holds 1 is grey."""
    figure, (axes,) = layout.panels(0.32 * len(table) + 1.1, 1, 1)
    rows = np.arange(len(table))
    clear = (table["low"] > 1) | (table["high"] < 1)
    colours = np.where(clear, COLOURS["learned"], COLOURS["min_variance"]).tolist()
    axes.hlines(rows, table["low"], table["high"], colours, linewidth=2)
    axes.scatter(table["factor"], rows, c=colours, zorder=3)
    axes.axvline(1, color="#000000", linewidth=0.8)
    names = [f"{literal(name, 40)}, on {change}" for name, change in table["change"].items()]
    axes.set_yticks(rows, names)
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.set_xscale("log", base=2)
    reach = 1.1 * max(table["high"].max(), 1 / table["low"].min(), 2)
    axes.set_xlim(1 / reach, reach)
    axes.xaxis.set(major_formatter="× {x:.3g}", minor_locator=ticker.NullLocator())
    axes.set_xlabel("← more trust in the estimate · less trust in the estimate →")
    layout.title(axes, "The factor on an asset’s ξ, with its 95% interval")
    return figure


def refits(result: Backtest) -> Figure | None:
    """The tuned κ at each refit and, where ξ has them, its restraint and its features' slopes."""
    table = result.refits
    slopes = table[[name for name in table.columns if name.startswith(SLOPE)]].astype(float)
    shown = [name for name in _TITLES if name in table]
    if not shown:
        return None
    heights = [1.0] * len(shown) if slopes.empty else [2.0, *[1.0] * len(shown)]
    figure, grid = layout.panels(
        1.4 * sum(heights) + 0.9, len(heights), 1, sharex=True, height_ratios=heights
    )
    edges = time_axis(grid[-1], result)
    steps = edges[[*(rows[0] - result.plan.first for rows in result.plan.stretches), -1]]
    for axes, name in zip(grid[-len(shown) :], shown, strict=True):
        colour = COLOURS["tuned_identity" if name == "kappa" else "learned"]
        axes.stairs(table[name].astype(float), steps, baseline=None, color=colour, linewidth=2)
        axes.set_ylim(-0.05 * (top := 1.1 * table[name].max() or 1), top)
        layout.title(axes, _TITLES[name])
    if slopes.empty:
        return figure
    for colour, name in zip(CYCLE, slopes.abs().mean().nlargest(len(CYCLE)).index, strict=False):
        feature = literal(name.removeprefix(SLOPE))
        grid[0].stairs(slopes[name], steps, baseline=None, color=colour, lw=2, label=feature)
    grid[0].axhline(0, color="#000000", linewidth=0.8)
    layout.title(grid[0], "Each feature’s slope on log ξ: above 0, more of it means less trust")
    layout.legend(figure)
    return figure
