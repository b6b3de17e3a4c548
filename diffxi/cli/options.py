"""Flags made from the settings' own definitions, so that the two cannot drift apart."""

import inspect
from collections.abc import Callable, Iterator
from types import NoneType
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import typer
from pydantic import BaseModel

from diffxi._version import __version__
from diffxi.setting import WITHOUT_FLAG, Accepts, described, flag

Command = TypeVar("Command", bound=Callable[..., Any])

RETURNS_HELP = "A file of returns or prices, or a data set: paper-sectors, french:NAME."
Returns = Annotated[str | None, typer.Argument(help=RETURNS_HELP, show_default=False)]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"diffxi {__version__}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True),
]


def flags_of(
    *sections: type[BaseModel], without: tuple[str, ...] = (), defaults: bool = True
) -> Callable[[Command], Command]:
    """Give a command with `**settings` a flag for each setting. One not given arrives as None.

    Values arrive as text, and the settings check them, so that every route gets the same errors.
    Without `defaults` the help names none.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        named = [each for each in own if each.kind is not each.VAR_KEYWORD]
        added = [each for section in sections for each in _parameters(section, defaults)]
        signature = inspect.Signature(named + [each for each in added if each.name not in without])
        command.__signature__ = signature  # type: ignore[attr-defined]
        command.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
        return command

    return decorate


def _parameters(section: type[BaseModel], defaults: bool) -> Iterator[inspect.Parameter]:
    for name, field in section.model_fields.items():
        if name in WITHOUT_FLAG:
            continue
        has_negation = field.annotation == bool | None
        switch = field.annotation is bool or has_negation
        choices = _choices(field.annotation)
        accepts = Accepts.of(field)
        metavar = accepts.metavar if accepts else "CHOICE" if choices else "NUMBER"
        option = typer.Option(
            f"{flag(name)}/--no-{flag(name)[2:]}" if has_negation else flag(name),
            help=described(field, defaults, choices),
            metavar=None if switch else metavar,
            show_default=False,
            rich_help_panel=section.__doc__,
        )
        annotation: Any = (
            Annotated[bool | None, option] if switch else Annotated[str | None, option]
        )
        if name in ("rival", "read"):
            annotation = Annotated[list[str] | None, option]
        yield inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )


def _choices(annotation: Any) -> tuple[str, ...]:
    """The words that a setting takes, unless it also takes a number: its help then names them."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    parts = [part for part in get_args(annotation) if part is not NoneType]
    return _choices(parts[0]) if len(parts) == 1 else ()
