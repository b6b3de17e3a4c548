"""The command that writes a learned Ξ for other programs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from diffxi.cli import console
from diffxi.errors import InputError, quoted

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
    note_caveats(learned)
    form = {"matrix": matrix, "yearly": yearly, "percent": percent}
    if out is not None:
        if file_format and out.suffix != f".{file_format}":
            raise InputError(f"--format {file_format} needs a name that ends in .{file_format}.")
        learned.save(out, overwrite=overwrite, **form)
        console.notify(f"Wrote {out}.")
    elif file_format == "npz":
        raise InputError("NPZ is not text. Name a file with --out.")
    else:
        content = export_bytes(learned.record(**form), f".{file_format or 'csv'}")
        if file_format != "json" and not learned.mandate.is_plain:
            console.notify(
                "Note: a CSV holds none of the mandate's limits. --out keeps them beside it."
            )
        console.write(content)


def note_caveats(learned: "LearnedXi") -> None:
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
