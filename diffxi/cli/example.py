"""The command that writes a made-up desk to try diffxi on."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from diffxi.cli import console
from diffxi.cli.answers import Answer
from diffxi.cli.frontier import Overwrite

_CONFIG = "config.toml"


def example(
    folder: Annotated[Path, typer.Argument(help="The folder to write.")],
    assets: Annotated[
        int, typer.Option(metavar="NUMBER", help="Names that are ever listed.")
    ] = 120,
    months: Annotated[int, typer.Option(metavar="NUMBER", help="Months of returns.")] = 300,
    factors: Annotated[
        int, typer.Option(metavar="NUMBER", help="Also write a risk model with so many factors.")
    ] = 0,
    seed: Annotated[int, typer.Option(min=0, metavar="NUMBER", help="Seeds every draw.")] = 0,
    overwrite: Overwrite = False,
) -> Answer:
    """Write a small made-up desk to try diffxi on, with one file of each kind."""
    from diffxi.data.example import example_desk
    from diffxi.storage.outputs import Outputs

    with console.progress_bar() as progress:
        progress("Making up the desk", 0, None)
        desk = example_desk(assets, months, factors, seed)
        progress("Writing", 0, None)
        paths = {folder.expanduser() / name: content for name, content in desk.files.items()}
        Outputs("an example", overwrite).write(paths)

    def at(name: str) -> str:
        return shlex.quote((folder / name).as_posix())

    console.say(f"Wrote a made-up desk of {assets:,} names and {months:,} months to {folder}. Try:")
    console.say()
    console.say(f"  diffxi train --config {at(_CONFIG)} --out {at('run')}")
    console.say(f"  diffxi backtest --config {at(_CONFIG)} --out {at('backtest')}")
    console.say(
        f"  diffxi allocate {at('run')} --holdings {at('holdings.csv')} --out {at('trades.csv')}"
    )
    return Answer({"files": list(paths)})
