"""Results go to standard output, and progress and warnings to standard error. All stays text."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from diffxi.errors import StorageError, printable
from diffxi.progress import Progress, aside_listeners, silent

if TYPE_CHECKING:
    from diffxi.report.tables import Table

STARTING = "Starting"
LONGEST_SILENCE = 7.0  # seconds, in a log file


def is_speaker() -> bool:
    """Under torchrun every rank would say the same, so only the first does."""
    return "MASTER_ADDR" not in os.environ or os.environ.get("RANK", "0") == "0"


def say(text: str = "") -> None:
    with _delivery():
        print(printable(text), flush=True)


@contextmanager
def _delivery() -> Iterator[None]:
    """Standard output may be a file on a full disk. A closed pipe is no error of ours."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        # What is still buffered would fail again as the process ends.
        with suppress(OSError):
            sys.stdout.close()
        raise StorageError(
            f"Cannot write to standard output: {error.strerror}. If the disk is full, free some "
            "space, or send the output elsewhere."
        ) from None


def conclude(verdict: str) -> None:
    """A sentence to a line for a reader, and one line for a program."""
    from diffxi.report.tables import sentences

    for line in sentences(verdict) if sys.stdout.isatty() else verdict.splitlines():
        say(line)


def write(content: bytes) -> None:
    """A file's UTF-8 bytes, which a pipe gets as they are: Windows would recode them as text."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        for line in content.decode().splitlines():
            say(line)
    else:
        with _delivery():
            sys.stdout.flush()
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()


def notify(text: str) -> None:
    # One write, so that no other thread's line comes between the text and its end.
    sys.stderr.write("".join(f"{printable(line)}\n" for line in text.split("\n")))


def show(table: "Table") -> None:
    from diffxi.report.tables import lines

    for line in (*lines(table), ""):
        say(line)


class Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        notify(("Note: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """A bar in a terminal, and lines in a log file."""
    if not shown:
        yield silent
        return
    with _bar() if sys.stderr.isatty() else _lines() as draw:
        latest: tuple[str, int, int | None] = STARTING, 0, None

        def update(stage: str, done: int, total: int | None) -> None:
            nonlocal latest
            latest = stage, done, total
            draw(*latest)

        def interrupt(wait: str | None) -> None:
            draw(*(latest if wait is None else (wait, 0, None)))

        aside_listeners.append(interrupt)
        try:
            yield update
        finally:
            aside_listeners.remove(interrupt)


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    tasks = {STARTING: bar.add_task(STARTING, total=None)}

    def update(stage: str, done: int, total: int | None) -> None:
        if stage not in tasks:
            bar.remove_task(tasks.popitem()[1])
            tasks[stage] = bar.add_task(stage, total=total)
        bar.update(tasks[stage], completed=done)

    with bar:
        yield update


@contextmanager
def _lines() -> Iterator[Progress]:
    """A line for each quarter of a stage, and one whenever the job has been quiet for a while."""
    latest, quarters, finished = STARTING, (STARTING, 0), threading.Event()
    started = spoke = time.monotonic()

    def speak() -> None:
        nonlocal spoke
        spoke = time.monotonic()
        notify(f"{latest}, after {spoke - started:.0f} s")

    def update(stage: str, done: int, total: int | None) -> None:
        nonlocal latest, quarters
        latest = f"{stage}: {done}/{total} ({done / total:.0%})" if total else stage
        earlier, quarters = quarters, (stage, 4 * done // total if total else 0)
        if quarters[1] and quarters != earlier:
            speak()

    def keep_speaking() -> None:
        while not finished.wait(LONGEST_SILENCE / 8):
            if time.monotonic() - spoke > LONGEST_SILENCE:
                speak()

    heartbeat = threading.Thread(target=keep_speaking, daemon=True)
    heartbeat.start()
    try:
        yield update
    finally:
        finished.set()
        heartbeat.join()
