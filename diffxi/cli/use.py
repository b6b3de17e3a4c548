"""The commands that put a learned Ξ to work: export and allocate."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from diffxi.api.sections import Forecasting, Reading
from diffxi.cli import console
from diffxi.cli.options import Returns, flags_of
from diffxi.errors import InputError, StorageError, printable, quoted

if TYPE_CHECKING:
    from diffxi.storage.learned import LearnedXi

Stored = Annotated[str, typer.Argument(help="A run folder, a checkpoint or an export.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")]


def export(
    run: Stored,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .csv, .json or .npz file. Default: standard output."),
    ] = None,
    file_format: Annotated[
        Literal["csv", "json", "npz"] | None,
        typer.Option("--format", help="Default: that of --out's name, else csv."),
    ] = None,
    step: Annotated[
        int | None,
        typer.Option(help="The step of one of the run's checkpoints. Default: the result."),
    ] = None,
    matrix: Annotated[bool, typer.Option("--matrix", help="Write Ξ as a labelled matrix.")] = False,
    yearly: Annotated[
        bool,
        typer.Option(
            "--yearly", help="For yearly μ: Σ and v × P, and ξ × P², for P periods a year."
        ),
    ] = False,
    percent: Annotated[
        bool, typer.Option("--percent", help="For μ in percent: Σ, v and ξ × 10,000.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a learned Ξ for other programs, with its Σ, cap and units."""
    from diffxi.storage.exports import load
    from diffxi.storage.formats import export_bytes

    learned = load(run if step is None else _checkpoint(Path(run), step))
    _note_caveats(learned)
    form = {"matrix": matrix, "yearly": yearly, "percent": percent}
    if out is not None:
        if file_format and out.suffix != f".{file_format}":
            raise InputError(f"--format {file_format} needs a name that ends in .{file_format}.")
        learned.save(out, overwrite=overwrite, **form)
        console.notify(f"Wrote {out}.")
    elif file_format == "npz":
        raise InputError("NPZ is not text. Name a file with --out.")
    else:
        content = export_bytes(learned.record(**form), f".{file_format or 'csv'}").decode()
        if file_format != "json" and not learned.mandate.is_plain:
            console.notify(
                "Note: a CSV holds no bounds or group limits. --out keeps them beside it."
            )
        lines = content.splitlines()
        sys.stdout.write(
            "\n".join(map(printable, lines)) + "\n" if sys.stdout.isatty() else content
        )


def _note_caveats(learned: "LearnedXi") -> None:
    from diffxi.storage.learned import UNSTORED

    for caveat in learned.caveats:
        if caveat != UNSTORED:  # loading has said that one
            console.notify(f"Note: {caveat}")


def _checkpoint(folder: Path, step: int) -> Path:
    from diffxi.storage.exports import checkpoint_path, checkpoint_paths

    if not checkpoint_path(folder, step).exists():
        steps = [int(path.stem.removeprefix("step_")) for path in checkpoint_paths(folder)]
        raise InputError(
            f"{folder} has no checkpoint at step {step}. "
            + (f"Choose from {quoted(steps, 20)}." if steps else "Name a run folder.")
        )
    return checkpoint_path(folder, step)


@flags_of(Forecasting, Reading, without=("shift_estimates",))
def allocate(
    export: Stored,
    returns: Returns = None,
    refresh_sigma: Annotated[
        bool, typer.Option("--refresh-sigma", help="Estimate Σ from RETURNS, not the stored one.")
    ] = False,
    max_variance: Annotated[
        float | None, typer.Option(help="A cap in place of the stored one: a variance per period.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a CSV of weights.")
    ] = None,
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """The next period's weights, from the latest returns or the last row of forecasts."""
    forecasting = Forecasting.of(
        {name: flags.pop(name) for name in ("estimates", "estimates_kind", "features")}
    )
    reading = Reading.of(flags)

    from diffxi.api import allocate as allocation
    from diffxi.report.tables import Table, number
    from diffxi.storage import files
    from diffxi.storage.exports import load

    learned = load(export)
    _note_caveats(learned)
    result = allocation.allocate(
        learned,
        returns,
        forecasting.estimates,
        refresh_sigma=refresh_sigma,
        max_variance=max_variance,
        estimates_kind=forecasting.estimates_kind,
        features=forecasting.features,
        **reading.model_dump(),
    )
    if out is not None:
        if out.exists() and not overwrite:
            raise StorageError(f"{out} exists. Choose another name, or pass --overwrite.")
        files.write_csv(out, result.weights.rename_axis("asset").to_frame())
    rows = [
        [str(asset), number(weight, ".6f"), number(100 * result.estimate[str(asset)], ".3f")]
        for asset, weight in result.weights.sort_values(ascending=False, kind="stable").items()
    ]
    console.show(Table(f"From {result.source}", ["Asset", "Weight", "Estimate %"], rows))
    year = learned.origin.periods_per_year or 1
    console.say(
        f"Expected return {year * result.expected_return:.2%} and volatility "
        f"{math.sqrt(year) * result.volatility:.2%} a "
        f"{'year' if learned.origin.periods_per_year else 'period'}, if the estimates are right. "
        f"The cap of {math.sqrt(year * result.max_variance):.2%} "
        f"{'binds' if result.cap_binds else 'does not bind'}."
    )
