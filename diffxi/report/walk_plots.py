"""The figures of any walk through time: a backtest's, or that of a run's held-out dates."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffxi.evaluation import profiles
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import FIXED, MAIN
from diffxi.evaluation.verdict import NAMES
from diffxi.report import axes as layout
from diffxi.report.style import COLOURS, literal
from diffxi.report.tables import label

MOST_SECTORS = 24  # that get a panel each
_LIMIT: Any = {"color": "#000000", "linewidth": 1.0, "linestyle": (0, (6, 4)), "zorder": 4}


def time_axis(axes: Axes, walk: Backtest, most_ticks: int = 10) -> np.ndarray:
    """Label the axis with dates or rows, and return the T + 1 edges of the traded periods."""
    index = walk.panel.dates[walk.plan.first - 1 :]
    if isinstance(index, pd.DatetimeIndex):
        edges = dates.date2num(index.tz_localize(None))
        locator = dates.AutoDateLocator(minticks=max(most_ticks // 3, 1), maxticks=most_ticks)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        edges = index.to_numpy(float) + 1
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most_ticks, integer=True))
        axes.set_xlabel("Row")
    axes.set_xlim(edges[0], edges[-1])
    return edges


def plot_strategy(axes: Axes, walk: Backtest, name: str, x: np.ndarray, y: np.ndarray) -> None:
    own = list(walk.plan.own_rivals)
    style = layout.rival_style(own.index(name)) if name in own else layout.line_style(name)
    style["linewidth"] *= 0.6 if len(x) > 1500 else 1  # daily lines would blot
    axes.plot(x, y, label=literal(label(name)), **style)


def lead_risk_and_turnover(walk: Backtest) -> Figure:
    figure, (top, middle, bottom) = layout.panels(7.6, 3, 1, sharex=True, height_ratios=[3, 2, 2])
    edges, mandate = time_axis(bottom, walk), walk.mandate
    year, per = walk.periods_per_year or 1, "year" if walk.periods_per_year else "period"
    lead, risk = 100 * profiles.cumulative_lead(walk), 100 * profiles.realised_risk(walk)
    # A first purchase is the whole portfolio, and would flatten every later trade.
    traded = walk.rebalanced.to_numpy() & (np.arange(len(lead)) >= (not mandate.benchmark))
    for name in (name for name in (*MAIN, FIXED, *walk.plan.own_rivals) if name in lead):
        plot_strategy(top, walk, name, edges, np.r_[0, lead[name]])
        plot_strategy(middle, walk, name, edges[1:], year**0.5 * risk[name].to_numpy())
        turnover = 100 * walk.turnover[name].to_numpy()
        plot_strategy(bottom, walk, name, edges[:-1][traded], turnover[traded])
    top.axhline(0, color="#999999", linewidth=0.8)
    allowed = 100 * np.sqrt(year * walk.caps.to_numpy())
    middle.stairs(allowed, edges, baseline=None, label="The mandate’s limit", **_LIMIT)
    if mandate.max_turnover is not None:
        bottom.axhline(100 * mandate.max_turnover, **_LIMIT)
    for axes in (middle, bottom):
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    rival = NAMES[profiles.reference(walk)]
    kind = "tracking error" if mandate.benchmark else "volatility"
    window = profiles.risk_window(walk)
    layout.title(top, f"Cumulative return above {rival}, net of costs, points")
    layout.title(middle, f"Realised {kind} over the last {window} periods, % a {per}")
    layout.title(bottom, "Turnover at each rebalance, bought plus sold, %")
    layout.legend(figure)
    return figure


def sectors(walk: Backtest) -> Figure:
    """A panel for each sector, or for the most exposed if there are many."""
    exposure, mandate = 100 * profiles.sector_exposure(walk), walk.mandate
    names = sorted(exposure.abs().mean().nlargest(MOST_SECTORS).index)
    columns = min(len(names), 4) if len(names) not in (5, 6, 9) else 3
    rows = math.ceil(len(names) / columns)
    figure, grid = layout.panels(0.4 + 1.5 * rows, rows, columns, sharey=True)
    for axes, name in zip(grid, names, strict=False):
        edges = time_axis(axes, walk, most_ticks=4)
        axes.stairs(exposure[name], edges, fill=True, color=COLOURS["learned"], alpha=0.75)
        if (reach := mandate.max_sector_active) is not None:
            for sign in (-1, 1):
                axes.axhline(sign * 100 * reach, **_LIMIT)
        axes.set_xlabel("")
        layout.title(axes, literal(name))
    for unused in grid[len(names) :]:
        unused.set_visible(False)
    grid[0].use_sticky_edges = False
    figure.supylabel("Active weight, %" if mandate.benchmark else "Weight, %", fontsize=10)
    return figure
