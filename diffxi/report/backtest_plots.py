"""The figures of a backtest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from diffxi.evaluation.backtest import Backtest
from diffxi.report import axes as layout
from diffxi.report.style import COLOURS
from diffxi.report.tables import label

# Drawdowns move together, so more lines than these would hide one another.
_IN_DRAWDOWN = ("learned", "tuned_identity", "markowitz", "equal_weight", "fixed")
_CANDIDATES = {
    "auto": ("o", COLOURS["learned"]),
    "identity": ("o", COLOURS["tuned_identity"]),
    "return-variance": ("s", COLOURS["paper_rule"]),
    "estimate-variance": ("^", COLOURS["theorem3"]),
    "free": ("D", COLOURS["learned"]),
}


def fallback_spans(result: Backtest) -> list[range]:
    """Each unbroken stretch of traded dates on which the cap was infeasible."""
    changes = np.flatnonzero(np.diff(np.r_[False, result.fell_back, False]))
    return [range(*pair) for pair in changes.reshape(-1, 2)]


def wealth_and_drawdown(result: Backtest) -> Figure:
    figure, (top, bottom) = layout.panels(6.2, 2, 1, sharex=True, height_ratios=[2, 1])
    edges = _time_axis(bottom, result)
    for name in result.wealth:
        style = layout.line_style(str(name))
        style["linewidth"] *= 0.6 if len(edges) > 1500 else 1  # daily lines would blot
        top.plot(edges, np.r_[1, result.wealth[name]], label=label(name), **style)
        if name in _IN_DRAWDOWN:
            bottom.plot(edges, np.r_[0, -100 * result.drawdown[name]], **style)
    if spans := fallback_spans(result):
        bands = [(edges[span.start], edges[span.stop] - edges[span.start]) for span in spans]
        for axes in (top, bottom):
            shade = axes.broken_barh(bands, (0, 1), transform=axes.get_xaxis_transform())
            shade.set(label="Cap infeasible", color="#FBE9C8", linewidth=0.5, zorder=0)
    wealth = np.r_[1, result.wealth.to_numpy().ravel()]
    logarithmic = wealth.min() > 0 and wealth.max() > 3 * wealth.min()
    if logarithmic:
        top.set_yscale("log")
        steps = (1, 2, 5) if wealth.max() < 1e3 * wealth.min() else (1,)
        top.yaxis.set(major_locator=ticker.LogLocator(subs=steps), major_formatter="{x:,g}")
        top.minorticks_off()
    layout.title(top, "Wealth from 1, net of costs" + ", on a log scale" * bool(logarithmic))
    layout.title(bottom, "Drawdown, %")
    layout.legend(figure)
    return figure


def weights_over_time(result: Backtest, assets: Sequence[str]) -> Figure:
    figure, (axes,) = layout.panels(layout.asset_rows_height(len(assets)) - 0.2, 1, 1)
    weights = 100 * result.weights["learned"][list(assets)].to_numpy().T
    if (weights < -1e-6).any():
        most = np.abs(weights).max()
        shades = {"cmap": "RdBu", "vmin": -most, "vmax": most}
    else:
        # A square root keeps small holdings visible beside large ones, and equal weights pale.
        darkest = max(weights.max(), min(100, 800 / len(result.weights["learned"].columns)))
        shades = {"cmap": "Blues", "norm": PowerNorm(0.5, 0, darkest, clip=True)}
    rows = np.arange(len(assets) + 1) + 0.5
    image = axes.pcolorfast(_time_axis(axes, result), rows, weights, **shades)
    figure.colorbar(image, pad=0.015, fraction=0.03, aspect=12).outline.set_visible(False)
    axes.grid(False)
    layout.asset_rows(axes, assets)
    layout.title(axes, "Weights under the learned Ξ, %")
    return figure


def refits(result: Backtest) -> Figure:
    figure, (axes,) = layout.panels(2.6, 1, 1)
    edges, table = _time_axis(axes, result), result.refits
    starts, kappa = (
        edges[[rows[0] - result.plan.first for rows in result.plan.stretches]],
        table["kappa"].to_numpy(),
    )
    axes.stairs(kappa, np.r_[starts, edges[-1]], baseline=None, color="#999999")
    for name, (marker, colour) in _CANDIDATES.items():
        if (chosen := (table["candidate"] == name).to_numpy()).any():
            axes.plot(starts[chosen], kappa[chosen], marker, c=colour, label=name, clip_on=False)
    if kappa.any():
        # κ comes from a geometric grid that also holds zero.
        least = 10 ** np.floor(np.log10(kappa[kappa > 0].min()))
        axes.set_yscale("symlog", linthresh=least, linscale=0.5)
        axes.set_ylim(-least / 3, 10 ** np.ceil(np.log10(1.1 * kappa.max())))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    else:
        axes.set_yticks([0])
    layout.title(axes, "The tuned κ, marked with the form of the learned Ξ")
    layout.legend(figure)
    return figure


def _time_axis(axes: Axes, result: Backtest) -> np.ndarray:
    """Label the axis with dates or rows, and return the T + 1 edges of the traded periods."""
    index = result.plan.panel.dates[result.plan.first - 1 :]
    if isinstance(index, pd.DatetimeIndex):
        edges, locator = dates.date2num(index.tz_localize(None)), dates.AutoDateLocator()
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        edges = index.to_numpy(float) + 1
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.set_xlabel("Row")
    axes.set_xlim(edges[0], edges[-1])
    return edges
