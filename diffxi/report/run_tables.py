"""The tables of a training run."""

import pandas as pd

from diffxi.report.tables import LABELS, Table, number, with_error
from diffxi.report.walk_tables import held_out_table
from diffxi.storage.run import OnViews, Run

BESIDE_THEOREM3 = (
    "This shows how near each ξ comes to Theorem 3’s on the paper’s problem, without costs; that ξ "
    "is built from the true μ, here the training mean, so honest training need not approach it."
)


def run_tables(run: Run) -> list[Table]:
    """Those that the command prints, in its order."""
    if run.views:
        return views_tables(run.views, run.panel.periods_per_year)
    if run.held_out is None:
        return [simulated_table(run)]
    tables = [held_out_table(run.held_out)]
    if run.learned.effects is not None and run.learned.xi.any():
        tables.append(effects_table(run.learned.effects))
    return [*tables, theorem3_table(run)] if run.standings else tables


def simulated_table(run: Run) -> Table:
    assert run.standings is not None
    table, labels = run.standings.table, LABELS | {"tuned_identity": "Best κI"}
    scored = "score" in table
    rows = [
        [
            labels[str(name)],
            with_error(100 * row["return"], 100 * row["loss_error"], ".4f"),
            number(row["loss"], ".2e") if row["loss"] else "0",
            with_error(row["gap_closed"], row["gap_closed_error"], ".2f"),
            *([number(100 * row["score"], ".4f")] if scored else []),
        ]
        for name, row in table.iterrows()
    ]
    title = f"On {run.standings.trials:,} held-out trials, per period, ± one standard error"
    header = ["", "Return %", "Loss", "Gap closed %"]
    if not scored:
        return Table(title, header, rows)
    return Table(f"{title}. The objective is the {run.objective}", [*header, "Objective %"], rows)


def views_tables(views: OnViews, periods_per_year: float | None) -> list[Table]:
    percent, unit = 100 * (periods_per_year or 1), "year" if periods_per_year else "period"
    labels = LABELS | {"squared_errors": "ξ = error²", "bayes": "The most that any rule can add"}
    leads = percent * (views.worth - views.worth.loc["markowitz"]).drop("markowitz")
    worth = Table(
        f"The expected lead over taking the views at face value, in points a {unit}",
        ["", "On your views", "On fresh trials"],
        [[labels[name], *(number(x, "+.3f") for x in row)] for name, *row in leads.itertuples()],
        f"The prior puts the true means at {percent * views.centre:.2f}% a {unit}, with a spread "
        f"of {percent * views.spread:.2f}%. ξ is fitted to both columns.",
    )
    table = views.assets.assign(xi=views.assets["xi"] ** 0.5).sort_values(
        "weight", ascending=False, kind="stable"
    )
    cells = (table * [percent, percent, percent, percent, 100, 100]).map(number)
    assets = Table(
        f"The views, % a {unit}, and the weights, %, before trading costs and limits on sizes",
        ["Asset", "View", "Error", "Believed", "√ξ", "Weight", "Without Ξ"],
        [list(row) for row in cells.itertuples()],
    )
    return [worth, assets]


def effects_table(effects: pd.DataFrame) -> Table:
    rows = [
        [str(name), row["change"], number(row["factor"]), f"{row['low']:.2f} to {row['high']:.2f}"]
        for name, row in effects.iterrows()
    ]
    title = "What each feature does to an asset’s ξ. A factor above 1 means less trust"
    return Table(title, ["", "On", "ξ is multiplied by", "95% interval"], rows)


def theorem3_table(run: Run) -> Table:
    """The first and the last checkpoint of a historical run."""
    rows = [
        [
            str(step),
            number(100 * row["realised_return"], ".3f"),
            number(row["loss"], ".2e"),
            number(row["gap_closed"], ".1f"),
            number(row["theorem3_loss"], ".2e"),
            number(row["theorem3_distance"]),
        ]
        for step, row in run.checkpoints.iloc[sorted({0, len(run.checkpoints) - 1})].iterrows()
    ]
    title = "The final fit, in-sample, per period. Loss, gap and Theorem 3 use a plug-in μ"
    header = ["Step", "Realised %", "Loss", "Gap closed %", "Thm 3 loss", "Distance"]
    return Table(title, header, rows, BESIDE_THEOREM3)
