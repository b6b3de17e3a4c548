"""Results go to standard output, and progress and notices to standard error. All stays text."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from diffxi.errors import printable
from diffxi.progress import Progress

if TYPE_CHECKING:
    from diffxi.report.tables import Table


def say(text: str = "") -> None:
    print(printable(text))


def notify(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def show(table: "Table") -> None:
    """Print a table unwrapped and uncut, however narrow the terminal."""
    from rich.cells import cell_len

    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    say(f"{table.title}:")
    for name, *figures in rows:
        cells = [name + " " * (widths[0] - cell_len(name))]
        cells += [
            " " * (w - cell_len(cell)) + cell for cell, w in zip(figures, widths[1:], strict=True)
        ]
        say("  " + "  ".join(cells))
    say()


class Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        notify(("Note: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """A bar in a terminal. In a log file, a line for each quarter of a stage."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (shown and console.is_terminal),
    )
    tasks: dict[str, progress.TaskID] = {}

    def update(stage: str, done: int, total: int | None) -> None:
        if stage not in tasks:
            while tasks:
                bar.remove_task(tasks.popitem()[1])
            tasks[stage] = bar.add_task(stage, total=total)
        bar.update(tasks[stage], completed=done)
        if shown and bar.disable and done and total and 4 * done // total > 4 * (done - 1) // total:
            notify(f"{stage}: {done}/{total} ({done / total:.0%})")

    with bar:
        yield update
