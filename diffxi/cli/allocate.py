"""The command that gives the next period's weights and trades."""

from pathlib import Path
from typing import Annotated, Any

import typer

from diffxi.api.settings import AllocationSettings
from diffxi.cli import console
from diffxi.cli.export import Overwrite, Stored, note_caveats
from diffxi.cli.options import Returns, flags_of
from diffxi.errors import StorageError


@flags_of(AllocationSettings, without=("returns", "covariance"), defaults=False)
def allocate(
    export: Stored,
    returns: Returns = None,
    config: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Training's config. Its files are read again, and the portfolio is the one that "
            "a backtest would hold. What neither it nor a flag gives is as training stored it.",
        ),
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Split each estimate among the terms that offset it.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also write a CSV of weights. With --holdings or --explain it has every column.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """The next period's weights and trades, from the latest returns or forecasts."""
    if out is not None and out.exists() and not overwrite:
        raise StorageError(f"{out} exists. Choose another name, or pass --overwrite.")

    with console.progress_bar() as progress:
        progress("Allocating", 0, None)
        from diffxi.api.allocate.run import allocate as allocated
        from diffxi.report import allocation as shown
        from diffxi.storage import files
        from diffxi.storage.exports import opened

        learned = opened(export)
        note_caveats(learned)
        result = allocated(learned, returns, config=config, **flags)
    trading = result.holdings is not None
    if out is not None:
        files.write_table(out, result.table if trading or explain else result.table[["weight"]])
    console.show(shown.trades_table(result) if trading else shown.weights_table(result))
    if explain:
        console.show(shown.charges_table(result))
    for sentence in shown.summary(result, learned.origin.periods_per_year):
        console.say(sentence)
    if out is not None:
        console.notify(f"Wrote {out}.")
