"""The paper's three figures."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffxi.paper.frontier import MARKOWITZ, Frontiers
from diffxi.paper.study import HISTOGRAM_KAPPA_TIMES_N, PaperStudy
from diffxi.report.axes import legend
from diffxi.report.frontier_plots import RETURN_LABEL, draw_curves, draw_truth
from diffxi.report.style import COLOURS, png, styled

# An estimated frontier this many times the true one's height above it is left off the chart.
OFF_THE_CHART = 3


def paper_pngs(study: PaperStudy) -> list[bytes]:
    with styled():
        figures = _figure1(study.figure1), _figure2(study.figure2), _figure3(study)
        return [png(figure) for figure in figures]


def _panels(title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((11, 4.8))
    figure.suptitle(title)
    return figure, list(figure.subplots(1, 2))


def _figure1(by_window: list[Frontiers]) -> Figure:
    figure, panels = _panels("Figure 1. True, actual Markowitz and estimated Markowitz frontiers")
    for axes, letter, frontiers in zip(panels, "ab", by_window, strict=True):
        draw_truth(axes, frontiers)
        true, promised = frontiers.true, frontiers.estimated[MARKOWITZ]
        curves = {"Actual Markowitz": frontiers.actual[MARKOWITZ]}
        title = f"({letter}) N = {frontiers.window}"
        if promised.max() - true.max() > OFF_THE_CHART * (true.max() - true.min()):
            title += f". Estimated: off the chart, up to {promised.max():.1%}"
        else:
            curves["Estimated Markowitz"] = promised
        for (label, curve), line in zip(curves.items(), "-:", strict=False):
            axes.plot(100 * curve, line, color=COLOURS[MARKOWITZ], label=label)
        axes.set_title(title)
    legend(figure)
    return figure


def _figure2(frontiers: Frontiers) -> Figure:
    figure, panels = _panels(
        f"Figure 2. Actual frontiers when Ξ knows the best assets (N = {frontiers.window})"
    )
    titles = {
        "best_asset": "(a) ξ = 0.001 for the best asset",
        "best_four": "(b) ξ = 0.001 for the best four",
    }
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        draw_truth(axes, frontiers)
        draw_curves(axes, frontiers.actual[[MARKOWITZ, name]].rename(columns={name: "Robust"}))
        axes.set_title(f"{title}, 1 for the others")
    legend(figure)
    return figure


def _figure3(study: PaperStudy) -> Figure:
    figure, panels = _panels(
        f"Figure 3. Actual returns over {study.trials:,} trials "
        f"(Ξ = κ²I, κ×N = {HISTOGRAM_KAPPA_TIMES_N}, v = {study.cap:.4g})"
    )
    for axes, letter, (window, returns) in zip(panels, "ab", study.figure3.items(), strict=True):
        _histograms(axes, 100 * returns)
        axes.axvline(100 * study.true_return, color=COLOURS["true_optimum"], label="True optimum")
        axes.set(xlabel=RETURN_LABEL, ylabel="Trials", title=f"({letter}) N = {window}")
    legend(figure)
    return figure


def _histograms(axes: Axes, returns: pd.DataFrame) -> None:
    edges = np.histogram_bin_edges(returns, 60).tolist()
    for name, colour in ((MARKOWITZ, COLOURS[MARKOWITZ]), ("robust", COLOURS["learned"])):
        axes.hist(returns[name], edges, color=colour, alpha=0.55, label=name.capitalize())
        axes.axvline(
            returns[name].mean(), color=colour, linestyle="--", label=f"{name.capitalize()}, mean"
        )
