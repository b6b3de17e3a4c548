"""The command that sets backtests side by side."""

from pathlib import Path
from typing import Annotated

import typer

from diffxi.cli import console
from diffxi.cli.answers import Answer
from diffxi.cli.export import Overwrite


def compare(
    runs: Annotated[
        list[str], typer.Argument(help="Backtests' folders, each perhaps as NAME=FOLDER.")
    ],
    strategy: Annotated[str, typer.Option(metavar="NAME", help="Of each run.")] = "learned",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a CSV.")] = None,
    overwrite: Overwrite = False,
) -> Answer:
    """Set backtests side by side, with each one's lead over the first."""
    from diffxi.api.compare import compare as compared
    from diffxi.report.walk_tables import comparison_table
    from diffxi.storage.outputs import Outputs

    pairs = ((run, run) if Path(run).exists() else run.partition("=")[::2] for run in runs)
    table = compared({name: folder or name for name, folder in pairs}, strategy=strategy)
    console.show(comparison_table(table))
    if out is not None:
        Outputs("a comparison", overwrite).write({out.expanduser(): table})
        console.notify(f"Wrote {out}.")
    return Answer({"runs": table, "per": table.attrs["per"]}, table.attrs["period"])
