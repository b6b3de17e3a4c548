"""The kinds of value that settings take, and how a wrong one is explained."""

import datetime
import difflib
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
)
from pydantic.fields import FieldInfo

from diffxi import size_limits
from diffxi.errors import InputError

# These take a config or Python.
WITHOUT_FLAG = ("groups", "constraints", "model", "optimizer", "validation_share")


def _bound(value: Any) -> Any:
    """A number, a list, or a table by name, which a flag spells as 0.3,Tech=0.1."""
    if isinstance(value, str):
        pairs = [part.rpartition("=") for part in value.split(",")]
        table = {name.strip() or "*": float(number) for name, _, number in pairs}
        return table["*"] if list(table) == ["*"] else table
    if hasattr(value, "items"):
        return {str(name): bound for name, bound in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def _text(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(value) if type(value) is int else value


def _names(value: Any) -> Any:
    listed = hasattr(value, "__iter__") and not isinstance(value, str)
    return [str(name) for name in value] if listed else value


def _source(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool | int | float | dict | datetime.date):
        raise ValueError("it must be a file's name or a table of numbers")
    return value


def _table(value: Any) -> Any:
    """A source that may also be a dict by name."""
    return value if isinstance(value, dict) else _source(value)


def _cost(value: Any, *, most: float = 5000) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number or a file's name")
    if not isinstance(value, str | numbers.Real):
        return _table(value)
    try:
        cost = float(value)
    except ValueError:
        return value
    if not 0 <= cost <= most:
        raise ValueError(f"it must be from 0 to {most}")
    return cost


def _money(value: Any) -> Any:
    """A number, which may be written as 500m, $1.5bn or 500,000,000."""
    pattern = r"[$€£]?(\d{1,3}(?:,\d{3})+|[\d.]+) ?(k|m|mm|mn|b|bn|)"
    if not isinstance(value, str) or not (found := re.fullmatch(pattern, value.strip().lower())):
        return value
    return float(found[1].replace(",", "")) * {"k": 1e3, "m": 1e6, "b": 1e9, "": 1}[found[2][:1]]


def _power(value: float) -> float:
    if value not in (1.5, 2):
        raise ValueError("it must be 1.5 or 2")
    return value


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
    return {name: _table(source) for name, source in value.items()}


def _export(value: Any) -> Any:
    if isinstance(value, os.PathLike | str) or hasattr(value, "mandate") or hasattr(value, "index"):
        return _source(value)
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
    """For a setting that is one of some words or, from Python, an object of the user's own."""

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


def _number_or(*words: str) -> BeforeValidator:
    """For a setting that is a number or one of some words, so that its error names them all."""

    def check(value: Any) -> Any:
        if isinstance(value, bool) or (isinstance(value, str) and value not in words):
            try:
                float(str(value))
            except ValueError:
                raise ValueError(f"it must be a number, or {' or '.join(words)}") from None
        return value

    return BeforeValidator(check)


def _plain_int(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a whole number")
    return value


Bound = Annotated[float | list[float] | dict[str, float] | None, BeforeValidator(_bound)]
Date = Annotated[str | None, BeforeValidator(_text)]
Source = Annotated[Any, BeforeValidator(_source)]  # a path or, from Python, the data itself
Folder = Annotated[str | None, BeforeValidator(_source)]
Table = Annotated[Any, BeforeValidator(_table)]
Cost = Annotated[Any, BeforeValidator(_cost)]
Fee = Annotated[Any, BeforeValidator(partial(_cost, most=100_000))]
Rivals = Annotated[dict[str, Any], BeforeValidator(_rivals)]
Export = Annotated[Any, BeforeValidator(_export)]
Choices = Annotated[dict[str, str] | None, BeforeValidator(_choices)]
Names = Annotated[list[str], BeforeValidator(_names), Field(min_length=1)]
Selection = Annotated[str | list[str] | None, BeforeValidator(_names)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Loadings = Annotated[dict[str, Finite], BeforeValidator(_bound), Field(min_length=1)]
Whole = Annotated[int, BeforeValidator(_plain_int)]
Count = Annotated[Whole, Field(gt=0)]
TrialCount = Annotated[Whole, Field(ge=2, le=size_limits.MAX_TRIALS)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Money = Annotated[Positive, BeforeValidator(_money)]
Power = Annotated[float, AfterValidator(_power)]
Share = Annotated[float, Field(gt=0, lt=1)]
Budget = Annotated[NotNegative | Literal["free"], _number_or("free")]
Aversion = Annotated[NotNegative | Literal["learn"], _number_or("learn")]
OptimizerMaker = Annotated[Any, BeforeValidator(_optimizer_maker)]
Module = Annotated[Any, BeforeValidator(_module)]
RiskScale = Annotated[Annotated[Finite, Field(ge=1)] | Literal["auto"], _number_or("auto")]
Schedule = Annotated[
    Count | Literal["monthly", "quarterly", "forecasts"],
    _number_or("monthly", "quarterly", "forecasts"),
]


def setting(default: Any, help_text: str) -> Any:
    return Field(default, description=help_text)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Checked settings. A value of None stands for the default."""
        for key in values:
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(key, cls.model_fields, 1, 0.75)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else "See --help for them all."
                raise InputError(f"There is no setting {key!r}. {advice}")
        try:
            return cls(**{key: value for key, value in values.items() if value is not None})
        except ValidationError as error:
            raise InputError(cls._complaint(error.errors()[0])) from None

    @classmethod
    def _complaint(cls, fault: Any) -> str:
        cause = fault["msg"].removeprefix("Value error, ")
        if not fault["loc"] or isinstance(fault.get("ctx", {}).get("error"), InputError):
            return cause
        name = fault["loc"][0]
        path = (str(each) for each in fault["loc"] if not str(each).startswith("["))
        place = ".".join(path) if name in ("groups", "exposures") else name
        return (
            f"{place!r} cannot be {repr(fault['input'])[:60]}: {cause[0].lower()}{cause[1:]}. "
            f"{flag(name)}: {cls.model_fields[name].description}"
        )


def flag(name: str) -> str:
    """How a user spells a setting: as its flag, if it has one."""
    return name if name in WITHOUT_FLAG else "--" + name.replace("_", "-")


def described(field: FieldInfo, with_default: bool, choices: Sequence[str] = ()) -> str:
    """A setting's help."""
    text = str(field.description) + (f" One of {', '.join(choices)}." if choices else "")
    if not with_default:
        return re.sub(r" Default: .*", "", text)
    is_unsaid = field.annotation is bool or field.default in (None, {})
    return text if is_unsaid else f"{text} Default: {field.default}."
