"""Frontiers: expected return against the risk cap."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffxi.paper.frontier import Frontiers
from diffxi.report.style import COLOURS, literal, png, styled
from diffxi.report.tables import LABELS

RETURN_LABEL = "Expected return, % a period"
_SPARE_COLOURS = ("learned", "theorem3", "tuned_identity", "fixed", "inverse_variance")


def frontier_png(frontiers: Frontiers) -> bytes:
    """Two panels, since the estimated frontiers would flatten the actual ones."""
    with styled():
        figure = Figure((11, 4.8))
        left, right = figure.subplots(1, 2)
        draw_truth(left, frontiers)
        draw_curves(left, frontiers.actual)
        left.set_title("Actual: what the portfolios earn under the true μ")
        draw_truth(right, frontiers)
        draw_curves(right, frontiers.estimated, estimated=True)
        right.set_title("Estimated: what their own estimates promise")
        figure.suptitle(f"Frontiers with estimates from N = {frontiers.window} periods")
        figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return png(figure)


def draw_truth(axes: Axes, frontiers: Frontiers) -> None:
    """The true frontier, with equal weight and minimum variance marked."""
    # Wide, so that it shows behind a curve that reaches it.
    axes.plot(
        100 * frontiers.true, color=COLOURS["true_optimum"], linewidth=3, label="True frontier"
    )
    for name, marker in (("equal_weight", "s"), ("min_variance", "D")):
        variance, mean = frontiers.marks.loc[name].to_numpy()
        axes.plot(variance, 100 * mean, marker, color=COLOURS[name], label=LABELS[name], zorder=3)
    equal = 100 * frontiers.marks["return"]["equal_weight"]
    axes.axhline(equal, color=COLOURS["equal_weight"], linestyle="--", linewidth=0.8)
    axes.set(xlabel="Risk cap v, a variance a period", ylabel=RETURN_LABEL)
    axes.locator_params("x", nbins=6)


def draw_curves(axes: Axes, curves: pd.DataFrame, *, estimated: bool = False) -> None:
    for name, colour in zip(curves, _colours(curves), strict=False):
        # The end of a path says more than its start.
        label = LABELS.get(str(name)) or literal(_last(str(name), 40), 40)
        line = ":" if estimated else "-"
        axes.plot(curves.index, 100 * np.asarray(curves[name]), line, color=colour, label=label)


def _last(text: str, most: int) -> str:
    return text if len(text) <= most else "…" + text[1 - most :]


def _colours(names: Iterable[object]) -> Iterator[str]:
    spare = itertools.cycle(_SPARE_COLOURS)
    return (COLOURS.get(str(name)) or COLOURS[next(spare)] for name in names)
