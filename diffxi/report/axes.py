"""The panels, scales and legends that the pages' figures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from diffxi.report.style import COLOURS, CYCLE, literal, png

WIDTH = 11.0  # inches, which fill the page's column
MOST_NAMED = 32  # rows of assets that one figure can name
_LEGEND_CHARACTERS = 140  # that fit across a figure, where a line’s sample takes about 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Shown(Figure):
    """A notebook shows it, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(height: float, rows: int, columns: int, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = _Shown(figsize=(WIDTH, height), layout=ConstrainedLayoutEngine(wspace=0.05))
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def title(axes: Axes, text: str) -> None:
    # A fixed height spares matplotlib its slow search for what the title might overlap.
    axes.set_title(text, y=1.01, fontsize=10.5, fontweight="bold")


def legend(figure: Figure) -> None:
    """One legend under the figure, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    fitting = max(_LEGEND_CHARACTERS // (max(map(len, entries)) + 7), 1)
    columns = math.ceil(len(entries) / math.ceil(len(entries) / fitting))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def line_style(strategy: str) -> dict[str, Any]:
    """The tuned κI is dashed, since it often coincides with another strategy."""
    special: dict[str, dict[str, Any]] = {
        "learned": {"linewidth": 2.2, "zorder": 3},
        "tuned_identity": {"linestyle": (0, (3, 2)), "linewidth": 1.5, "zorder": 2.5},
    }
    return {"color": COLOURS[strategy], "linewidth": 1.1, **special.get(strategy, {})}


def rival_style(place: int) -> dict[str, Any]:
    """Of one of the user's own strategies."""
    return {"color": CYCLE[place % len(CYCLE)], "linewidth": 1.4, "linestyle": "dashdot"}


def decades(axis: Axis, values: Any) -> None:
    """Make the axis logarithmic, over the whole powers of ten that hold these positive values."""
    low = math.floor(math.log10(np.min(values)))
    high = max(math.ceil(math.log10(np.max(values))), low + 1)
    margin = 0.04 * (high - low)
    powers = range(low, high + 1, math.ceil((high - low) / 6))
    name = axis.axis_name  # type: ignore[attr-defined]
    # Limits first, or the change of scale would look for its own among values that may be equal.
    axis.axes.set(**{f"{name}lim": (10 ** (low - margin), 10 ** (high + margin))})
    axis.axes.set(**{f"{name}scale": "log"})
    labels = [f"10{str(power).translate(_SUPERSCRIPTS)}" if power else "1" for power in powers]
    axis.set_ticks([10.0**power for power in powers], labels)
    axis.set_ticks([], minor=True)


def largest(table: pd.DataFrame, sizes: pd.Series, most: int, order: str) -> pd.DataFrame:
    """The rows of the largest sizes, falling in one column, and then the sum of all the others."""
    kept = sizes.sort_values(ascending=False, kind="stable").index[
        : most + (len(table) == most + 1)
    ]
    shown, rest = table.loc[kept].sort_values(order, ascending=False), table.drop(kept)
    if rest.empty:
        return shown
    return pd.concat([shown, rest.sum().to_frame(f"The other {len(rest):,}").T])


def bars(table: pd.DataFrame) -> Figure:
    """A panel for each column under its name, and a bar for each row."""
    figure, grid = panels(0.23 * len(table) + 0.7, 1, table.shape[1])
    rows = np.arange(len(table)) + 1
    for axes, (name, values) in zip(grid, table.items(), strict=True):
        colours = np.where(values < 0, COLOURS["markowitz"], COLOURS["learned"]).tolist()
        axes.hlines(rows, 0, values, colours, linewidth=10)
        axes.axvline(0, color="#555555", linewidth=0.8)
        axes.set(yticks=[], ylim=(len(table) + 0.6, 0.4))
        axes.grid(False, axis="y")
        title(axes, str(name))
    grid[0].set_yticks(rows, [literal(name) for name in table.index])
    return figure


def asset_rows_height(assets: int) -> float:
    return 0.23 * assets + 1.2 if assets <= MOST_NAMED else 4.5


def asset_rows(axes: Axes, assets: Sequence[object], ranked_by: str = "mean weight") -> None:
    """Row k, from 1 at the top, is the k-th asset: by name if there is room, or else by rank."""
    if len(assets) <= MOST_NAMED:
        axes.set_yticks(range(1, len(assets) + 1), [literal(asset) for asset in assets])
    else:
        axes.set_ylabel(f"Assets, ranked by {ranked_by}")
    axes.set_ylim(len(assets) + 0.5, 0.5)
