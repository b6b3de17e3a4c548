"""The command that gives the next period's weights and trades."""

from pathlib import Path
from typing import Annotated, Any

import typer

from diffxi.api.settings import AllocationSettings
from diffxi.cli import console
from diffxi.cli.answers import Answer
from diffxi.cli.export import Overwrite, Stored, note_caveats
from diffxi.cli.options import Returns, flags_of
from diffxi.errors import InputError

_FIGURES = (
    *("source", "expected_return", "volatility", "max_variance", "risk_scale", "turnover", "cost"),
    *("value", "cash_left", "broken_limits", "limits", "size_gap"),
)


@flags_of(AllocationSettings, without=("returns", "covariance"), defaults=False)
def allocate(
    export: Stored,
    returns: Returns = None,
    config: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Training's config. Its files are read again. What neither it nor a flag gives is "
            "as training stored it.",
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
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also write an HTML page for a committee: weights, trades, risk and limits.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    **flags: Any,
) -> Answer:
    """The next period's weights and trades, from the latest returns or forecasts."""
    if out is not None and out == report:
        raise InputError("--out and --report name the same file. Give two names.")
    if out is not None and out.suffix.lower().startswith(".xls"):
        raise InputError("--out cannot write a workbook. Give a name that ends in .csv.")
    with console.progress_bar() as progress:
        progress("Allocating", 0, None)
        from diffxi.api.allocate.run import allocate as allocated
        from diffxi.report import allocation as shown
        from diffxi.report.folders import allocation_page
        from diffxi.storage.exports import opened
        from diffxi.storage.outputs import Outputs

        learned = opened(export)
        note_caveats(learned)
        result = allocated(learned, returns, config=config, **flags)
    trading = result.holdings is not None
    table = result.table if trading or explain else result.table[["weight"]]
    contents = {
        path.expanduser(): allocation_page(result)
        if path is report or path.suffix == ".html"
        else table
        for path in filter(None, (out, report))
    }
    Outputs("an allocation", overwrite, result.inputs).write(contents)
    console.show(shown.trades_table(result) if trading else shown.weights_table(result))
    if explain:
        console.show(shown.charges_table(result))
    for sentence in shown.summary(result, learned.origin.periods_per_year):
        console.say(sentence)
    for path in contents:
        console.notify(f"Wrote {path}.")
    figures = {name: getattr(result, name) for name in _FIGURES}
    by_asset = result.table.drop(columns="period")
    return Answer(
        {"weights": result.weights, "trades": result.trades, **figures, "assets": by_asset},
        result.period,
    )
