"""The kinds of value that the settings of a run take, beyond those of the mandate."""

import datetime
import os
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WrapValidator

from diffxi import size_limits
from diffxi.setting import Accepts, Whole, as_names, as_source, as_table


def _text(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(value) if type(value) is int else value


def _rivals(value: Any) -> Any:
    """A table of sources by name, which flags spell as NAME=FILE."""
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, list | tuple):
        pairs = [str(each).partition("=") for each in listed]
        value = {name.strip(): source for name, _, source in pairs if source}
        if len(value) < len(pairs):
            raise ValueError("each must be NAME=FILE, with a name of its own")
    if not isinstance(value, dict):
        raise ValueError("it must be a table of weights by name")
    if not all(isinstance(name, str) and re.fullmatch(r"\w[\w -]{0,59}", name) for name in value):
        raise ValueError("a name becomes a file's, so it may have letters, digits, spaces, _ and -")
    return {name: as_table(source) for name, source in value.items()}


def _export(value: Any) -> Any:
    if isinstance(value, os.PathLike | str) or hasattr(value, "mandate") or hasattr(value, "index"):
        return as_source(value)
    raise ValueError(
        "it must be the result of fit, the path of an export or a run folder, or a table of dates "
        "× assets. Ξ = κ²I needs none, since every backtest has it as tuned_identity"
    )


def _optimizer_maker(value: Any) -> Any:
    if not callable(value):
        raise ValueError(
            "it must be a function that makes an optimiser, since each fit trains a copy of the "
            "model: lambda parameters: torch.optim.AdamW(parameters)"
        )
    return value


def _module(value: Any) -> Any:
    from torch import nn

    if not isinstance(value, nn.Module):
        raise ValueError("it must be a torch.nn.Module, made but not trained")
    return value


def word_or(is_own: Callable[[Any], bool], own: str) -> WrapValidator:
    """A check of a setting that is one of some words or, from Python, the user's own object."""

    def check(value: Any, as_word: Callable[[Any], Any]) -> Any:
        if value is None or isinstance(value, str):
            return as_word(value)
        if isinstance(value, type) or not is_own(value):
            raise ValueError(f"it must be a word, or {own}")
        return value

    return WrapValidator(check)


def _choices(value: Any) -> Any:
    from diffxi.data.reader.choices import parse_choices

    if not isinstance(value, str | list | tuple | Mapping):
        raise ValueError("each choice must be FILE.ROLE=VALUE")
    return parse_choices(value, None)


Date = Annotated[str | None, BeforeValidator(_text), Accepts("str | int | date", "DATE", False)]
Folder = Annotated[str | None, BeforeValidator(as_source), Accepts("File", "DIR")]
Rivals = Annotated[
    dict[str, Any], BeforeValidator(_rivals), Accepts("Mapping[str, Table]", "NAME=FILE", False)
]
Export = Annotated[Any, BeforeValidator(_export), Accepts("LearnedXi | Data")]
Choices = Annotated[
    dict[str, str] | None,
    BeforeValidator(_choices),
    Accepts("Mapping[str, Any] | Sequence[str] | str", "FILE.ROLE=VALUE", False),
]
Selection = Annotated[
    str | list[str] | None,
    BeforeValidator(as_names),
    Accepts("str | Iterable[Any]", "NAMES", False),
]
Checks = Annotated[
    list[Literal["units", "universe", "scale", "stale", "history"]],
    BeforeValidator(lambda x: [k.strip() for k in x.split(",")] if isinstance(x, str) else x),
    Accepts("str | Iterable[str]", "CHECKS", False),
]
TrialCount = Annotated[Whole, Field(ge=2, le=size_limits.MAX_TRIALS)]
Share = Annotated[float, Field(gt=0, lt=1)]
OptimizerMaker = Annotated[
    Any,
    BeforeValidator(_optimizer_maker),
    Accepts("Callable[[list[nn.Parameter]], Optimizer]", is_path=False),
]
Module = Annotated[Any, BeforeValidator(_module), Accepts("nn.Module", is_path=False)]
