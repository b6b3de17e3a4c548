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
from diffxi.evaluation.plan import FIXED, PLAIN
from diffxi.evaluation.verdict import NAMES
from diffxi.mandate.term import LinearLimit
from diffxi.report import axes as layout
from diffxi.report.style import COLOURS, literal
from diffxi.report.tables import label

MOST_PANELS = 24  # of sectors or exposures, and rows of assets
_LIMIT: Any = {"color": "#000000", "linewidth": 1.0, "linestyle": (0, (6, 4)), "zorder": 4}


def time_axis(axes: Axes, walk: Backtest, most_ticks: int = 10) -> np.ndarray:
    """Label the axis with dates or rows, and return the T + 1 edges of the traded periods."""
    index = walk.panel.dates[walk.plan.first - 1 :]
    if isinstance(index, pd.DatetimeIndex):
        edges = dates.date2num(index.tz_localize(None))
        locator = dates.AutoDateLocator(minticks=max(most_ticks // 3, 1), maxticks=most_ticks)
        # Found once, since the search is slow and every pass over the figure would repeat it.
        axes.set_xticks(locator.tick_values(*dates.num2date(edges[[0, -1]])))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        edges = index.to_numpy(float) + 1
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most_ticks, integer=True))
        axes.set_xlabel("Row")
    axes.set_xlim(edges[0], edges[-1])
    return edges


def main_strategies(walk: Backtest) -> list[str]:
    """Those that get a line. The rules for ξ move with these, and would only hide them."""
    names = dict.fromkeys(("learned", "markowitz", PLAIN, FIXED, *walk.plan.own_rivals))
    return [name for name in names if name in walk.returns]


def plot_strategy(axes: Axes, walk: Backtest, name: str, x: np.ndarray, y: np.ndarray) -> None:
    own = list(walk.plan.own_rivals)
    style = layout.rival_style(own.index(name)) if name in own else layout.line_style(name)
    style["linewidth"] *= 0.6 if len(x) > 1500 else 1  # daily lines would blot
    axes.plot(x, y, label=literal(label(name, own)), **style)


def lead_risk_and_turnover(walk: Backtest) -> Figure:
    figure, (top, middle, bottom) = layout.panels(7.6, 3, 1, sharex=True, height_ratios=[3, 2, 2])
    edges, mandate = time_axis(bottom, walk), walk.mandate
    year, per = walk.periods_per_year or 1, "year" if walk.periods_per_year else "period"
    lead, risk = 100 * profiles.cumulative_lead(walk), 100 * profiles.realised_risk(walk)
    # A first purchase is the whole portfolio, and would flatten every later trade.
    traded = walk.rebalanced.to_numpy() & (np.arange(len(lead)) >= (not mandate.benchmark))
    for name in main_strategies(walk):
        plot_strategy(top, walk, name, edges, np.r_[0, lead[name]])
        plot_strategy(middle, walk, name, edges[1:], year**0.5 * risk[name].to_numpy())
        turnover = 100 * walk.turnover[name].to_numpy()
        plot_strategy(bottom, walk, name, edges[:-1][traded], turnover[traded])
    top.axhline(0, color="#999999", linewidth=0.8)
    allowed = 100 * np.sqrt(year * walk.caps.to_numpy())
    if np.isfinite(allowed).all():
        middle.stairs(allowed, edges, baseline=None, label="The mandate’s limit", **_LIMIT)
    if (walk.risk_scale > 1).any():
        aim, dotted = allowed / walk.risk_scale**0.5, _LIMIT | {"linestyle": (0, (1, 2))}
        middle.stairs(aim, edges, baseline=None, label="The limit ÷ √(risk scale)", **dotted)
    if (limit := mandate.turnover_limit.max_turnover) is not None:
        bottom.axhline(100 * limit, **_LIMIT)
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


def exposures(walk: Backtest, limits: list[LinearLimit], unit: str, factor: float) -> Figure:
    """A panel for each limit, or for the most exposed if there are many."""
    exposure = factor * profiles.exposures(walk, limits)
    largest = exposure.abs().mean().nlargest(MOST_PANELS).index
    shown = [limit for limit in limits if limit.name in largest]
    columns = min(len(shown), 4) if len(shown) not in (5, 6, 9) else 3
    rows, alike = math.ceil(len(shown) / columns), len({(x.min, x.max) for x in shown}) == 1
    figure, grid = layout.panels(0.4 + 1.5 * rows, rows, columns, sharey=alike)
    for axes, limit in zip(grid, shown, strict=False):
        edges = time_axis(axes, walk, most_ticks=4)
        axes.stairs(exposure[limit.name], edges, fill=True, color=COLOURS["learned"], alpha=0.75)
        for end in (end for end in (limit.min, limit.max) if end is not None):
            axes.axhline(factor * end, **_LIMIT)
        axes.set_xlabel("")
        axes.use_sticky_edges = False
        layout.title(axes, literal(limit.name))
    for unused in grid[len(shown) :]:
        unused.set_visible(False)
    figure.supylabel(unit, fontsize=10)
    return figure


def volume_traded(walk: Backtest) -> Figure:
    """The names in which the learned Ξ's trades were the largest share of a day's volume."""
    shares = 100 * walk.volume_traded()[walk.rebalanced]
    names = shares.max().nlargest(MOST_PANELS).index
    figure, (axes,) = layout.panels(layout.asset_rows_height(len(names)) + 0.3, 1, 1)
    rows, colour = np.arange(1, len(names) + 1), COLOURS["learned"]
    axes.barh(rows, shares[names].max(), 0.7, color=colour, alpha=0.3, label="The largest trade")
    axes.barh(rows, shares[names].mean(), 0.7, color=colour, label="The mean over rebalances")
    layout.asset_rows(axes, list(names))
    layout.title(axes, "Trades as a share of a day’s volume, %")
    layout.legend(figure)
    return figure
