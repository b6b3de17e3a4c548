"""How a setting is declared and checked, and how a wrong value is explained."""

import datetime
import difflib
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from diffxi.errors import InputError

# These take a config or Python.
WITHOUT_FLAG = ("groups", "constraints", "model", "optimizer", "validation_share")


class Frozen(BaseModel):
    """An immutable value that pydantic checks and stores."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, arbitrary_types_allowed=True
    )

    def replace(self, **changes: Any) -> Self:
        """A copy with other values, which are not checked."""
        return self.model_copy(update=changes)


class Section(Frozen):
    """A group of settings. Each is a flag, a key of a config and a keyword."""

    @classmethod
    def require_known(cls, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(key, cls.model_fields, 1, 0.75)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else "See --help for them all."
                raise InputError(f"There is no setting {key!r}. {advice}")

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Checked settings. A value of None stands for the default."""
        cls.require_known(values)
        try:
            return cls.model_validate({k: x for k, x in values.items() if x is not None})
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


def setting(default: Any, help_text: str) -> Any:
    return Field(default, description=help_text)


def flag(name: str) -> str:
    """How a user spells a setting: as its flag, if it has one."""
    return name if name in WITHOUT_FLAG else "--" + name.replace("_", "-")


def described(field: FieldInfo, with_default: bool, choices: Sequence[str] = ()) -> str:
    """A setting's help."""
    text = str(field.description) + (f" One of {', '.join(choices)}." if choices else "")
    if not with_default:
        return re.sub(r" Default: .*", "", text)
    is_unsaid = field.annotation is bool or field.default in (None, {}, [])
    return text if is_unsaid else f"{text} Default: {field.default}."


@dataclass(frozen=True)
class Accepts:
    """What a setting takes, where its own type does not say. It goes in `Annotated`.

    Attributes:
        python: The keyword's type, in the names of `api/keywords.py`.
        metavar: What stands for the flag's value in the help.
        is_path: Whether text names a file or a folder.
    """

    python: str
    metavar: str = "FILE"
    is_path: bool = True

    @classmethod
    def of(cls, field: FieldInfo) -> "Accepts | None":
        parts: list[Any] = [field.annotation, *field.metadata]
        while parts and not isinstance(parts[-1], cls):
            parts += get_args(parts.pop())
        return parts[-1] if parts else None


def number_or(*words: str) -> BeforeValidator:
    """A check of a setting that is a number or one of some words, whose error names them all."""

    def check(value: Any) -> Any:
        if isinstance(value, bool) or (isinstance(value, str) and value not in words):
            try:
                float(str(value))
            except ValueError:
                raise ValueError(f"it must be a number, or {' or '.join(words)}") from None
        return value

    return BeforeValidator(check)


def fraction_below(ceiling: float, or_at: bool = False) -> AfterValidator:
    """A check that refuses a number which can only have been meant as a percentage."""

    def check(value: Any) -> Any:
        if isinstance(value, float) and (value > ceiling if or_at else value >= ceiling):
            raise ValueError(f"it is a fraction. For {value:g}%, give {value / 100:g}")
        return value

    return AfterValidator(check)


def as_names(value: Any) -> Any:
    listed = hasattr(value, "__iter__") and not isinstance(value, str)
    return [str(name) for name in value] if listed else value


def as_source(value: Any) -> Any:
    """A path as text or, from Python, the data itself."""
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool | int | float | dict | datetime.date):
        raise ValueError("it must be a file's name or a table of numbers")
    return value


def as_table(value: Any) -> Any:
    """A source that may also be a dict by name."""
    return value if isinstance(value, dict) else as_source(value)


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a whole number")
    return value


def require_needs(needs: Mapping[str, str], has: Callable[[str], object]) -> None:
    """Refuse a setting that is given without another that it needs."""
    for name, needed in needs.items():
        if has(name) and not has(needed):
            raise InputError(f"{flag(name)} needs {flag(needed)}. Change one of the two.")


Source = Annotated[Any, BeforeValidator(as_source), Accepts("Data")]
Table = Annotated[Any, BeforeValidator(as_table), Accepts("Table")]
Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(gt=0)]
