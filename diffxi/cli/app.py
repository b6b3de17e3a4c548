"""The `diffxi` command, and how it ends."""

import io
import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

from diffxi._version import __version__
from diffxi.cli import console, frontier, inspect, learn, paper, use
from diffxi.errors import DiffxiError

COMMANDS: list[Callable[..., None]] = [
    learn.train,
    learn.backtest,
    use.export,
    use.allocate,
    inspect.inspect,
    frontier.frontier,
    paper.paper,
]


class _Stopped(BaseException):
    """Ctrl-C or SIGTERM. Unlike KeyboardInterrupt, typer lets it through."""


def _overview(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Learn the estimation-error matrix Ξ of a robust portfolio by gradient descent."""


def _app(commands: list[Callable[..., None]]) -> typer.Typer:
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
        app.command()(command)
    return app


def _stop(number: int, _: object) -> NoReturn:
    raise _Stopped(number)


def main(arguments: list[str] | None = None, *, only_train: bool = False) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments[:1] == ["--version"]:
        print(f"diffxi {__version__}")
        return
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console that has no Ξ should still show the figures.
            stream.reconfigure(errors="backslashreplace")
    logger, notices = logging.getLogger("diffxi"), console.Notices()
    # Under torchrun every rank would say the same.
    notices.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    level, handlers = logger.level, {each: signal.signal(each, _stop) for each in _STOPS}
    logger.setLevel(logging.INFO)
    logger.addHandler(notices)
    try:
        name = "python -m diffxi.train" if only_train else "diffxi"
        _app([learn.train] if only_train else COMMANDS)(arguments, prog_name=name)
    except DiffxiError as error:
        console.notify(f"Error: {error}")
        sys.exit(2)
    except _Stopped as stopped:
        console.notify("Stopped. Every file written is whole; --resume continues a run.")
        sys.exit(128 + stopped.args[0])
    finally:
        logger.removeHandler(notices)
        logger.setLevel(level)
        for number, handler in handlers.items():
            signal.signal(number, handler)


_STOPS = (signal.SIGINT, signal.SIGTERM)
