"""The `diffxi` command, and how it ends."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

from diffxi.cli import (
    allocate,
    compare,
    console,
    devices,
    example,
    export,
    frontier,
    inspect,
    learn,
    paper,
)
from diffxi.cli.answers import Answer, exit_code, with_json
from diffxi.cli.options import Version
from diffxi.errors import DiffxiError
from diffxi.size_limits import memory_explained

COMMANDS: list[Callable[..., Answer]] = [
    example.example,
    learn.train,
    learn.backtest,
    learn.sweep,
    compare.compare,
    allocate.allocate,
    export.export,
    inspect.inspect,
    frontier.frontier,
    paper.paper,
    devices.compile,
    devices.check,
]


def _overview(version: Version = False) -> None:
    """Learn the estimation-error matrix Ξ of a robust portfolio by gradient descent."""


def _app(commands: list[Callable[..., Answer]]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=len(commands) > 1,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    if len(commands) > 1:
        app.callback()(_overview)
    for command in commands:
        # Left to itself, the list of commands would cut each summary short.
        app.command(short_help=str(command.__doc__).partition("\n")[0])(with_json(command))
    return app


@contextmanager
def _warnings_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("diffxi"), console.Warnings()
    handler.setLevel(logging.INFO if console.is_speaker() else logging.ERROR)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _clean_stops() -> Iterator[None]:
    """End quietly on Ctrl-C or SIGTERM, whatever error a library turns the interruption into."""
    received = []

    def stop(number: int, _: object) -> NoReturn:
        received.append(number)
        raise KeyboardInterrupt

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except BaseException:
        if not received:
            raise
        console.notify("Stopped. Every file written is whole; --resume continues a run.")
        sys.exit(128 + received[0])
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def execute(arguments: list[str], *, only_train: bool = False) -> None:
    name = "python -m diffxi.train" if only_train else "diffxi"
    with _warnings_shown(), _clean_stops():
        try:
            with memory_explained():
                _app([learn.train] if only_train else COMMANDS)(arguments, prog_name=name)
        except DiffxiError as error:
            console.notify(f"Error: {error}")
            sys.exit(exit_code(error))


def main(*, only_train: bool = False) -> None:
    """Execute the command line, in a process that is ours to tune."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console that has no Ξ should still show the figures.
            stream.reconfigure(errors="backslashreplace")
    # Sweeping the objects that importing torch makes, as it goes and at exit, takes seconds.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    # Arrow's own allocator would keep what reading a large file took for the whole run.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    execute(sys.argv[1:], only_train=only_train)
