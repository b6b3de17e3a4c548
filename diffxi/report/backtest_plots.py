"""The figures that only a backtest has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from diffxi.evaluation import profiles
from diffxi.evaluation.attribution import Grouping, variance_shares
from diffxi.evaluation.backtest import Backtest
from diffxi.report import axes as layout
from diffxi.report.walk_plots import main_strategies, plot_strategy, time_axis

_MOST_PARTS = 16


def fallback_spans(result: Backtest) -> list[range]:
    """Each unbroken stretch of traded dates on which the cap was infeasible."""
    changes = np.flatnonzero(np.diff(np.r_[False, result.fell_back, False]))
    return [range(*pair) for pair in changes.reshape(-1, 2)]


def wealth_and_drawdown(result: Backtest) -> Figure:
    figure, (top, bottom) = layout.panels(6.2, 2, 1, sharex=True, height_ratios=[2, 1])
    edges = time_axis(bottom, result)
    shown = [*main_strategies(result), profiles.reference(result)]
    for name in shown:
        plot_strategy(top, result, name, edges, np.r_[1, result.wealth[name]])
        plot_strategy(bottom, result, name, edges, np.r_[0, -100 * result.drawdown[name]])
    if spans := fallback_spans(result):
        bands = [(edges[span.start], edges[span.stop] - edges[span.start]) for span in spans]
        for axes in (top, bottom):
            shade = axes.broken_barh(bands, (0, 1), transform=axes.get_xaxis_transform())
            shade.set(label="Cap infeasible", color="#FBE9C8", linewidth=0.5, zorder=0)
    wealth = np.r_[1, result.wealth[shown].to_numpy().ravel()]
    logarithmic = wealth.min() > 0 and wealth.max() > 5 * wealth.min()
    if logarithmic:
        top.set_yscale("log")
        steps = (1, 2, 5) if wealth.max() < 1e3 * wealth.min() else (1,)
        top.yaxis.set(major_locator=ticker.LogLocator(subs=steps), major_formatter="{x:,g}")
        top.minorticks_off()
    layout.title(top, f"Wealth from 1, net of costs{', on a log scale' if logarithmic else ''}")
    layout.title(bottom, "Drawdown, %")
    layout.legend(figure)
    return figure


def attribution(result: Backtest, by: Grouping) -> Figure:
    parts = result.attribution(by)
    year, unit = result.periods_per_year or 1, "year" if result.periods_per_year else "period"
    table = pd.DataFrame({"return": year * parts.mean(), "risk": variance_shares(parts)})
    shares = table.abs() / table.abs().sum().replace(0, 1)
    table = layout.largest(table, shares.max(axis=1), _MOST_PARTS, "return")
    kind = "Active return" if "benchmark" in result.weights else "Return"
    titles = f"{kind} by {by}, % a {unit}", "Share of the variance, %"
    return layout.bars(100 * table.set_axis(titles, axis=1))


def weights_over_time(result: Backtest, assets: Sequence[str]) -> Figure:
    """Under a benchmark these are the active weights, which are the bets."""
    figure, (axes,) = layout.panels(layout.asset_rows_height(len(assets)) - 0.2, 1, 1)
    weights = 100 * result.weights["learned"][list(assets)].to_numpy().T
    if benchmarked := "benchmark" in result.weights:
        weights = weights - 100 * result.weights["benchmark"][list(assets)].to_numpy().T
    most = np.abs(weights).max() or 1.0
    shades: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": most}
    if (weights < -1e-6).any():
        shades = {"cmap": "RdBu", "vmin": -most, "vmax": most}
    rows = np.arange(len(assets) + 1) + 0.5
    image = axes.pcolorfast(time_axis(axes, result), rows, weights, **shades)
    scale = figure.colorbar(image, pad=0.015, fraction=0.03, aspect=12, ticks=ticker.MaxNLocator(5))
    scale.outline.set_visible(False)
    axes.grid(False)
    layout.asset_rows(axes, assets)
    layout.title(axes, f"{'Active weights' if benchmarked else 'Weights'} under the learned Ξ, %")
    return figure
