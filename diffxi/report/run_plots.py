"""The figures of a training run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diffxi.evaluation.verdict import display_scale
from diffxi.report import axes as layout
from diffxi.report.style import COLOURS
from diffxi.report.tables import LABELS
from diffxi.storage.run import OnViews, Run
from diffxi.training.stopping import Stopping

_BASELINES = ["theorem3", "tuned_identity", "markowitz", "equal_weight", "min_variance"]
_MARKERS = {"theorem3": "x", "true_optimum": "|", "markowitz": ".", "benchmark": "|"}


def label(run: Run, strategy: str) -> str:
    """A strategy's name. With historical trials μ is only the training mean, and no truth."""
    historical = run.is_historical
    renamed = {"true_optimum": "Plug-in optimum"} if historical else {"tuned_identity": "Best κI"}
    return (LABELS | renamed)[strategy]


def mean_weights(run: Run) -> pd.DataFrame:
    """Assets × strategies: beside Theorem 3 where it applies, or else over the held-out dates."""
    if run.standings:
        return run.standings.mean_weights
    assert run.held_out is not None
    means = pd.DataFrame({name: x.mean() for name, x in run.held_out.walk.weights.items()})
    return means.reindex(run.learned.assets, fill_value=0.0)


def learning_curve(run: Run) -> Figure:
    """Each checkpoint's scores, with the other strategies' as level lines."""
    scores, rivals = run.checkpoints, pd.DataFrame(columns=["loss", "gap_closed"])
    if run.standings:
        rivals = run.standings.table.loc[_BASELINES]
    losses, nothing = rivals["loss"].dropna(), pd.Series(dtype=float)
    if run.is_historical:
        kind = "active" if run.learned.mandate.benchmark else "realised"
        first = f"In-sample {kind} return, %", 100 * scores["realised_return"], nothing
        loss_title = "In-sample plug-in loss"
    else:
        # A rival far below Markowitz would flatten the curve. It still shows beside the loss.
        near = rivals.loc[rivals["gap_closed"] > -60, "gap_closed"]
        first = "Gap closed, %", scores["gap_closed"], near
        loss_title = "Loss against the true optimum"
    itself = pd.Series({"theorem3": 0.0})
    curves = [
        first,
        (loss_title, scores["loss"], losses),
        ("Distance to Theorem 3’s portfolios", scores["theorem3_distance"], itself),
    ]
    if run.is_historical and not run.standings:
        factor, unit = display_scale(run.objective, run.panel.periods_per_year)
        curves.insert(0, (f"In-sample objective, {unit}", factor * scores["score"], nothing))
    curves = [curve for curve in curves if curve[1].notna().any()]
    figure, grid = layout.panels(3.3, 1, len(curves))
    for axes, (title, curve, levels) in zip(grid, curves, strict=True):
        dots: dict[str, Any] = {"marker": "o" if len(curve) <= 40 else "", "markersize": 4}
        axes.plot(curve, label=LABELS["learned"], **dots, **layout.line_style("learned"))
        for name, level in levels.items():
            axes.axhline(level, label=label(run, str(name)), **layout.line_style(str(name)))
        shown = np.r_[curve, levels]
        if title == loss_title and (shown > 0).all() and curve.max() > 10 * curve.min():
            layout.decades(axes.yaxis, shown)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        axes.set_xlabel("Step")
        layout.title(axes, title)
    layout.legend(figure)
    return figure


def stopping_curves(run: Run, stopping: Stopping) -> Figure:
    """The objective at each step, on the dates that were trained on and on those kept back."""
    factor, unit = display_scale(run.objective, run.panel.periods_per_year)
    figure, (axes,) = layout.panels(3.2, 1, 1)
    for name, words, colour in (
        ("training", "Dates trained on", COLOURS["min_variance"]),
        ("validation", f"The {stopping.trials} dates kept back", COLOURS["learned"]),
    ):
        axes.plot(factor * stopping.curves[name], "o-", color=colour, markersize=4, label=words)
    axes.axvline(stopping.step, color="black", ls="--", lw=1, label=f"Stop: step {stopping.step}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("Step")
    layout.title(axes, f"Where training stops: {run.objective} ({unit})")
    layout.legend(figure)
    return figure


def kappa_curve(run: Run, scores: pd.Series) -> Figure:
    """The grid is geometric after its zero, so its points are evenly spaced."""
    factor, unit = display_scale(run.objective, run.panel.periods_per_year)
    figure, (axes,) = layout.panels(2.8, 1, 1)
    places, values = np.arange(len(scores)), factor * scores.to_numpy()
    chosen, colour = scores.index == run.kappa, COLOURS["tuned_identity"]
    axes.plot(places, values, "o-", color=colour, markersize=4)
    axes.plot(places[chosen], values[chosen], "o", color="black", fillstyle="none", markersize=12)
    axes.set_xticks(places, [f"{kappa:.2g}" for kappa in scores.index])
    end = "almost no bets" if run.learned.mandate.can_abstain else "nearly equal weights"
    axes.set_xlabel(f"κ, from Markowitz at 0 to {end}")
    axes.margins(0.03, 0.12)
    layout.title(axes, f"κI in-sample: {run.objective} ({unit})")
    return figure


def by_asset(run: Run, assets: Sequence[str]) -> Figure:
    """ξ, Theorem 3's ξ and the weights, a row an asset. Each ξ needs a scale of its own."""
    vectors = {"learned": ("Learned ξ", run.learned.xi)}
    if run.standings and run.standings.theorem3_xi is not None:
        vectors["theorem3"] = "Theorem 3’s ξ", run.standings.theorem3_xi
    figure, grid = layout.panels(
        layout.asset_rows_height(len(assets)),
        1,
        len(vectors) + 1,
        width_ratios=[*[1] * len(vectors), 1.4],
    )
    size = 6 if len(assets) <= layout.MOST_NAMED else 2.5
    for axes, (name, (title, xi)) in zip(grid, vectors.items(), strict=False):
        _xi_dots(axes, xi.loc[list(assets)].to_numpy(), COLOURS[name], size)
        layout.title(axes, title)
    _mean_weights(grid[-1], run, assets, size)
    layout.asset_rows(grid[0], assets)
    for axes in grid[1:]:
        axes.set(yticks=[], ylim=grid[0].get_ylim())
    for axes in grid:
        axes.grid(False, axis="y")
        if len(assets) <= layout.MOST_NAMED:
            rows = np.arange(1, len(assets) + 1)
            axes.hlines(rows, 0, 1, "#EEEEEE", transform=axes.get_yaxis_transform(), zorder=0)
    layout.legend(figure)
    return figure


def by_view(views: OnViews, periods_per_year: float | None) -> Figure:
    """Each view beside what is believed of it, and the weights with Ξ and without."""
    sizes = views.assets[["weight", "weight_without_xi"]].abs().max(axis=1)
    table = 100 * views.assets.loc[sizes.nlargest(layout.MOST_NAMED).index].sort_values(
        "view", ascending=False
    )
    figure, (left, right) = layout.panels(layout.asset_rows_height(len(table)), 1, 2)
    rows, year = np.arange(len(table)) + 1, periods_per_year or 1
    view, error, belief = (year * table[name] for name in ("view", "error", "belief"))
    left.errorbar(view, rows, xerr=error, fmt="o", color=COLOURS["min_variance"], label="Your view")
    left.plot(belief, rows, "D", color="#000000", markersize=4, label="Believed", zorder=3)
    right.barh(rows, table["weight"], 0.6, color=COLOURS["learned"], alpha=0.6, label="With Ξ")
    right.plot(
        table["weight_without_xi"],
        rows,
        "x",
        color=COLOURS["markowitz"],
        label="Without Ξ",
        clip_on=False,
    )
    layout.asset_rows(left, table.index.tolist())
    right.set(yticks=[], ylim=left.get_ylim())
    layout.title(left, f"Expected return, % a {'year' if periods_per_year else 'period'}")
    layout.title(right, "Weight, %")
    layout.legend(figure)
    return figure


def _xi_dots(axes: Axes, xi: np.ndarray, colour: str, size: float) -> None:
    shown = np.where(xi > 0, xi, np.nan) if xi.any() else xi  # cash has none
    axes.plot(shown, np.arange(1, len(xi) + 1), "o", c=colour, markersize=size, clip_on=False)
    if xi.any():
        layout.decades(axes.xaxis, xi[xi > 0])
    else:
        axes.set_xticks([0], ["0 for every asset: Markowitz"])


def _mean_weights(axes: Axes, run: Run, assets: Sequence[str], size: float) -> None:
    weights = 100 * mean_weights(run).loc[list(assets)].dropna(axis=1)
    rows = np.arange(1, len(assets) + 1)
    # Thick lines are bars that cost one artist, not one an asset.
    bars = axes.hlines(rows, 0, weights["learned"], label=LABELS["learned"], alpha=0.55)
    bars.set(color=COLOURS["learned"], linewidth=9 if len(assets) <= layout.MOST_NAMED else 1)
    for name, marker in _MARKERS.items():
        if name in weights:
            (dots,) = axes.plot(weights[name], rows, marker, label=label(run, name), clip_on=False)
            dots.set(color=COLOURS[name], markersize=size * (1.8 if marker == "|" else 1))
    layout.title(axes, "Mean weight, %")
