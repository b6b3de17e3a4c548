"""What a command tells a program: its exit code and, with --json, one object."""

import functools
import inspect
import json
import logging
import math
import os
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from diffxi.cli import console
from diffxi.errors import DiffxiError, InfeasibleError, InputError, StorageError
from diffxi.size_limits import memory_explained

# A traceback ends with the first of these too, and a mistake in the flags with the second.
FAILURE, BAD_INPUT, INFEASIBLE = 1, 2, 3

Json = Annotated[
    bool,
    typer.Option("--json", help="Print one JSON object: the result, its period and its warnings."),
]


class Answer(NamedTuple):
    """A command's result, whose values may be tables, and the period or dates that it is for."""

    result: dict[str, Any]
    period: Any = None


def span(dates: Any) -> dict[str, str]:
    """The first and the last of an index."""
    return {k: str(dates[at]).removesuffix(" 00:00:00") for k, at in (("first", 0), ("last", -1))}


def exit_code(error: DiffxiError) -> int:
    if isinstance(error, InfeasibleError):
        return INFEASIBLE
    return BAD_INPUT if isinstance(error, InputError | StorageError) else FAILURE


class _Kept(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.texts[record.getMessage()] = None


def with_json(command: Callable[..., Answer]) -> Callable[..., None]:
    """The command with a flag that prints its answer, or its error, in place of its tables."""

    @functools.wraps(command)
    def answering(as_json: bool = False, **given: Any) -> None:
        if not as_json:
            command(**given)
            return
        logger, kept = logging.getLogger("diffxi"), _Kept()
        found: dict[str, Any] = {"command": command.__name__, "result": None, "period": None}
        logger.addHandler(kept)
        try:
            with (
                Path(os.devnull).open("w", encoding="utf-8") as nowhere,
                redirect_stdout(nowhere),
                memory_explained(),
            ):
                found |= command(**given)._asdict()
        except DiffxiError as error:
            found["error"] = {"exit_code": exit_code(error), "message": str(error)}
            raise
        finally:
            logger.removeHandler(kept)
            if console.is_speaker() and (found["result"] is not None or "error" in found):
                console.say(json.dumps(_plain(found | {"warnings": list(kept.texts)})))

    signature = inspect.signature(command)
    flag = inspect.Parameter(
        "as_json", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Json
    )
    answering.__signature__ = signature.replace(parameters=[*signature.parameters.values(), flag])  # type: ignore[attr-defined]
    answering.__annotations__ = command.__annotations__ | {"as_json": Json}
    return answering


def _plain(value: Any) -> Any:
    """In JSON's types. A table becomes an object of its rows, and what is not finite null."""
    if hasattr(value, "iterrows"):
        value = value.to_dict("index")
    if hasattr(value, "items"):
        return {str(key).removesuffix(" 00:00:00"): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
