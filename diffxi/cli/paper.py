"""The command that reruns the paper's experiments."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from diffxi.api.config import input_paths
from diffxi.cli import console
from diffxi.cli.answers import Answer
from diffxi.cli.frontier import (
    SECTIONS,
    UNUSED,
    Folder,
    Overwrite,
    Seed,
    Trials,
    simulation_settings,
)
from diffxi.cli.options import RETURNS_HELP, flags_of

if TYPE_CHECKING:
    from diffxi.paper.study import PaperStudy

PAPER_DATA, PAPER_CAP = "paper-sectors", 0.002
TABLES = "table1.csv", "table1_errors.csv", "learned.csv", "learned_errors.csv"
FIGURES = "figure1.png", "figure2.png", "figure3.png"


@flags_of(*SECTIONS, without=(*UNUSED, "window"))
def paper(
    returns: Annotated[str, typer.Argument(help=RETURNS_HELP)] = PAPER_DATA,
    trials: Trials = None,
    seed: Seed = 0,
    out: Folder = Path("runs/paper-study"),
    overwrite: Overwrite = False,
    **flags: Any,
) -> Answer:
    """Redraw the paper's figures and Table 1, and add the learned Ξ and Theorem 3.

    On paper-sectors the risk cap defaults to the paper's own, 0.002.
    """
    if returns == PAPER_DATA and flags["max_variance"] is None and flags["max_volatility"] is None:
        flags["max_variance"] = PAPER_CAP
    settings = simulation_settings(returns, trials, seed, flags)
    paths = [out.expanduser() / name for name in TABLES + FIGURES]

    from diffxi.api.job import prepare
    from diffxi.paper.study import paper_study
    from diffxi.report.paper_plots import paper_pngs
    from diffxi.storage.outputs import Outputs

    outputs = Outputs("the paper's study", overwrite, input_paths(settings))
    outputs.require_free(paths)
    study = paper_study(prepare(settings).experiment())
    tables = study.table1.closed, study.table1.error, study.learned.closed, study.learned.error
    contents: list[Any] = [*tables, *paper_pngs(study)]
    outputs.write(dict(zip(paths, contents, strict=True)))
    _show(study)
    console.notify(f"The tables and figures are in {out}.")
    return Answer({Path(name).stem: table for name, table in zip(TABLES, tables, strict=True)})


def _show(study: "PaperStudy") -> None:
    from diffxi.paper.simulated import TRUE_MU
    from diffxi.report.tables import LABELS, Table, number

    closed, error = study.table1.closed, study.table1.error
    title = f"Table 1. Percentage of the gap closed by Ξ = κ²I, by κ×N (v = {study.cap:.6g})"
    rows = [[str(n), *(number(cell, ".1f") for cell in row)] for n, *row in closed.itertuples()]
    console.show(Table(title, ["N", *closed.columns[:-1], "∞"], rows))
    rows = [
        [
            str(n),
            *(
                f"{number(x, '.3f')} ± {number(se, '.3f')}"
                for x, se in zip(row, errors, strict=True)
            ),
        ]
        for (n, *row), errors in zip(
            study.learned.closed.itertuples(), study.learned.error.to_numpy(), strict=True
        )
    ]
    header = ["N", "Best κI", LABELS["learned"], LABELS["theorem3"]]
    console.show(Table("Percentage of the gap closed on the same trials", header, rows))
    console.say(
        f"Each row has {study.trials:,} trials. Table 1's standard errors are at most "
        f"{error.to_numpy()[:, :-1].max():.2f}, and {error['inf'].max():.2f} under ∞."
    )
    console.say(TRUE_MU)
