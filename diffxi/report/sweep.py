"""A sweep's tables, figures and page."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from diffxi.evaluation import profiles
from diffxi.evaluation.backtest import FOLLOWED, Backtest
from diffxi.evaluation.sweep import CHOSEN, Sweep
from diffxi.evaluation.verdict import NAMES, Outcome
from diffxi.report import axes as layout
from diffxi.report.style import COLOURS, literal
from diffxi.report.tables import Table, number
from diffxi.report.walk_plots import time_axis

_MOST_LABELLED = 400  # cells of the heat map that have room for their figures


def _ratio_name(result: Sweep) -> str:
    return "Sharpe ratio" if result.measure == "sharpe" else "information ratio"


def spelled(value: object) -> str:
    return "default" if value is None else f"{value:g}" if type(value) is float else str(value)


def sweep_table(result: Sweep) -> Table:
    """A row for each combination, and a last one for the choice among them."""
    keys, is_active = list(result.combinations[0]), result.measure != "sharpe"
    columns = {"active_return" if is_active else "return": 100, result.measure: 1, "turnover": 1}
    walks: dict[Any, Backtest] = {**result.finished, CHOSEN: result.chosen}
    listed: list[tuple[Any, Mapping[str, Any]]] = [*enumerate(result.combinations), (CHOSEN, {})]
    rows = []
    for key, settings in listed:
        cells = [str(key).capitalize(), *(spelled(settings.get(name, "")) for name in keys)]
        if key not in walks:
            rows.append([*cells, *["–"] * (len(columns) + 1), "Failed"])
            continue
        figures, lead = walks[key].performance, result.leads[key]
        cells += [number(factor * figures[name]["learned"]) for name, factor in columns.items()]
        ends = (number(x, "+.2f") for x in (lead.value, lead.low, lead.high))
        rows.append([*cells, "{} [{}, {}]".format(*ends), result.outcome(key).value])
    headings = ["Active %", "IR"] if is_active else ["Return %", "Sharpe"]
    header = [
        "",
        *(key.replace("_", "-") for key in keys),
        *headings,
        "Turnover",
        "Lead",
        "Outcome",
    ]
    per, rival = (
        "year" if result.chosen.periods_per_year else "period",
        profiles.reference(result.chosen),
    )
    note = (
        f"The lead is in {_ratio_name(result)} over {NAMES[rival]}, on the "
        f"{len(result.chosen.returns):,} dates that all the runs share. The 95% intervals hold "
        "for all the rows together."
    )
    return Table(
        f"The learned Ξ under each combination, a {per}, net of costs", header, rows, note, True
    )


def heat_map(result: Sweep) -> Figure:
    """Each combination's lead. The grid's last key runs across, and the others down."""
    *others, last = result.combinations[0]
    count = len(result.combinations)
    downs = [tuple(row[key] for key in others) for row in result.combinations]
    across = next((k for k in range(1, count) if downs[k] != downs[0]), count)
    across = across if count % across == 0 else count
    leads = result.table["lead"].to_numpy(float).reshape(-1, across)
    figure, (axes,) = layout.panels(min(0.4 * len(leads) + 1.3, 14), 1, 1)
    most = np.nan_to_num(abs(leads)).max() or 1.0
    image = axes.imshow(leads, "RdBu", vmin=-most, vmax=most, aspect="auto", interpolation="none")
    figure.colorbar(image, pad=0.015, fraction=0.03, aspect=12).outline.set_visible(False)
    for row, lead in enumerate(leads.flat if count <= _MOST_LABELLED and across <= 20 else ()):
        is_clear = row in result.finished and result.outcome(row) in (Outcome.WON, Outcome.LOST)
        text = "failed" if row in result.failures else number(lead, "+.2f") + " *" * is_clear
        colour = "white" if abs(lead) > 0.6 * most else "black"
        axes.text(row % across, row // across, text, ha="center", va="center", color=colour)
    columns = range(0, across, -(-across // 20))
    axes.set_xticks(columns, [literal(spelled(result.combinations[k][last]), 16) for k in columns])
    rows = range(0, len(leads), -(-len(leads) // 40))
    axes.set_yticks(rows, [literal(", ".join(map(spelled, downs[k * across])), 40) for k in rows])
    axes.set_xlabel(literal(last.replace("_", "-")))
    axes.set_ylabel(literal(", ".join(others).replace("_", "-"), 60))
    axes.grid(False)
    rival = NAMES[profiles.reference(result.chosen)]
    layout.title(
        axes, f"Lead in {_ratio_name(result)} over {rival}. A star marks one that is clear"
    )
    return figure


def paths(result: Sweep) -> Figure:
    """Every run's cumulative lead beside that of the choice, and which row that followed."""
    chosen = result.chosen
    figure, (top, bottom) = layout.panels(6.0, 2, 1, sharex=True, height_ratios=[3, 1])
    edges, dates = time_axis(bottom, chosen), chosen.returns.index
    rival = chosen.returns[profiles.reference(chosen)]

    def plot(returns: pd.DataFrame, label: str, **style: object) -> None:
        lead = 100 * np.r_[0, (returns["learned"][dates] - rival).cumsum()]
        top.plot(edges, lead, label=label)[0].set(**style)

    for row, run in result.finished.items():
        if row == result.best:
            plot(run.returns, "The best in hindsight", color=COLOURS["markowitz"], zorder=2.5)
        else:
            plot(run.returns, "The other combinations", color="#BBBBBB", linewidth=0.7)
    plot(chosen.returns, "Chosen from the past", **layout.line_style("learned"))
    steps = edges[[*(rows[0] - chosen.plan.first for rows in chosen.plan.stretches), -1]]
    bottom.stairs(chosen.refits[FOLLOWED], steps, baseline=None, color=COLOURS["learned"], lw=2)
    bottom.set_ylim(-0.5, len(result.runs) - 0.5)
    bottom.locator_params("y", integer=True, nbins=4, min_n_ticks=1)
    name = NAMES[profiles.reference(chosen)]
    layout.title(top, f"Cumulative return above {name}, net of costs, points")
    layout.title(bottom, "The combination that was followed")
    layout.legend(figure)
    return figure
