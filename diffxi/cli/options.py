"""Flags made from the settings' own definitions, so that the two cannot drift apart."""

import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import typer
from pydantic import BaseModel

from diffxi._version import __version__
from diffxi.api.fields import WITHOUT_FLAG, described, flag

Command = TypeVar("Command", bound=Callable[..., None])

RETURNS_HELP = "A file of returns or prices, or a data set: paper-sectors, french:NAME."
Returns = Annotated[str | None, typer.Argument(help=RETURNS_HELP, show_default=False)]

_METAVARS = {
    **dict.fromkeys(("estimates", "features", "sigma", "xi"), "FILE"),
    **dict.fromkeys(("benchmark", "sectors", "risk_free", "holdings", "bounds"), "FILE"),
    **dict.fromkeys(("prices", "volumes", "exposures", "signals"), "FILE"),
    "fund_size": "MONEY",
    "read": "FILE.ROLE=VALUE",
    **dict.fromkeys(("start", "end"), "DATE"),
    **dict.fromkeys(("min_weight", "max_weight"), "WEIGHT"),
    **dict.fromkeys(("out", "risk_model"), "DIR"),
    "rival": "NAME=FILE",
    "table": "NAME",
    **dict.fromkeys(("assets", "leave_out"), "NAMES"),
}
_NUMBERS_OR_WORDS = ("cost_aversion", "rebalance_every", "risk_scale")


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
        switch, choices = field.annotation is bool, _choices(field.annotation)
        if isinstance(field.default, int | float) or name in _NUMBERS_OR_WORDS:
            choices = ()  # it is a number, and its description names the words that may stand in
        option = typer.Option(
            flag(name),
            help=described(field, defaults, choices),
            metavar=None if switch else _METAVARS.get(name, "CHOICE" if choices else "NUMBER"),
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
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for part in get_args(annotation) for choice in _choices(part))
