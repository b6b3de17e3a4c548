"""The command that writes a learned Ξ for other programs."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from diffxi.cli import console
from diffxi.cli.answers import Answer, span
from diffxi.errors import InputError, StorageError, quoted

if TYPE_CHECKING:
    from diffxi.evaluation.backtest import Backtest
    from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)

Stored = Annotated[str, typer.Argument(help="A run folder, a checkpoint or an export.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what diffxi wrote there.")]


def export(
    run: Stored,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A .csv, .json or .npz; for a backtest, a folder. Default: standard output.",
        ),
    ] = None,
    file_format: Annotated[
        Literal["csv", "json", "npz", "parquet"] | None,
        typer.Option(
            "--format", help="Default: that of --out's name, else csv. For a backtest, parquet."
        ),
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
) -> Answer:
    """Write a learned Ξ for other programs, or a backtest's ξ, μ̂, Σ and limits by date."""
    from diffxi.evaluation.backtest import Backtest
    from diffxi.evaluation.sweep import Sweep
    from diffxi.storage import files
    from diffxi.storage.exports import load
    from diffxi.storage.formats import export_bytes

    learned = load(run if step is None else _checkpoint(Path(run), step))
    form = {"matrix": matrix, "yearly": yearly, "percent": percent}
    if isinstance(learned, Sweep):
        raise InputError(
            f"{run} is a sweep, which has many backtests. Name one of the files in its "
            "checkpoints, which are numbered as its rows."
        )
    if isinstance(learned, Backtest):
        if out is None or any(form.values()) or file_format in ("json", "npz"):
            raise InputError(
                "A backtest is exported to a folder, per period and in fractions. Give only --out "
                "FOLDER, and --format parquet or csv."
            )
        return _export_backtest(learned, out.expanduser(), file_format or "parquet", overwrite)
    if file_format == "parquet":
        raise InputError("Parquet is for a backtest. For one Ξ, use --format csv, json or npz.")
    note_caveats(learned)
    if out is not None:
        if file_format and out.suffix != f".{file_format}":
            raise InputError(f"--format {file_format} needs a name that ends in .{file_format}.")
        if files.is_among(out.expanduser(), [Path(run).expanduser()]):
            raise StorageError(
                f"{out} is being read, or is part of that run. Write to another name."
            )
        learned.save(out, overwrite=overwrite, **form)
        console.notify(f"Wrote {out}.")
    elif file_format == "npz":
        raise InputError("NPZ is not text. Name a file with --out.")
    else:
        content = export_bytes(learned.record(**form), f".{file_format or 'csv'}")
        if file_format != "json" and not learned.mandate.is_plain:
            logger.warning("A CSV holds none of the mandate's limits. --out keeps them beside it.")
        console.write(content)
    record = learned.record(**form)
    stated = {name: record[name] for name in ("assets", "units", "xi", "max_variance")}
    return Answer(stated | {"file": out}, learned.origin.next_period)


def _export_backtest(result: "Backtest", folder: Path, file_format: str, overwrite: bool) -> Answer:
    from diffxi.storage.dated_tables import write_terms

    with console.progress_bar() as progress:
        names = write_terms(result, folder, f".{file_format}", overwrite, progress)
    console.notify(f"Wrote {', '.join(names)} to {folder}.")
    return Answer({"files": [folder / name for name in names]}, span(result.returns.index))


def note_caveats(learned: "LearnedXi") -> None:
    from diffxi.storage.learned import UNSTORED

    for caveat in learned.caveats:
        if caveat != UNSTORED:  # loading has said that one
            logger.warning("%s", caveat)


def _checkpoint(folder: Path, step: int) -> Path:
    from diffxi.storage.exports import checkpoint_path, checkpoint_paths

    if not checkpoint_path(folder, step).exists():
        steps = [int(path.stem.removeprefix("step_")) for path in checkpoint_paths(folder)]
        raise InputError(
            f"{folder} has no checkpoint at step {step}. "
            + (f"Choose from {quoted(steps, 20)}." if steps else "Name a run folder.")
        )
    return checkpoint_path(folder, step)
