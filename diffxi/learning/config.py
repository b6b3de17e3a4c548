"""Settings as TOML, with the flags' names as keys."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w

from diffxi._version import __version__
from diffxi.errors import InputError, quoted
from diffxi.learning.settings import Settings, Walking

S = TypeVar("S", bound=Settings)

CONFIG_NAME = "config.toml"
SOURCES = ("returns", "estimates", "sigma", "xi")
# Where and whether to write has no bearing on the result, so a stored config leaves it out.
_NOT_STORED = ("out", "resume", "overwrite")
# Lists the settings that were Python objects, which a repeat must be given again.
_FROM_PYTHON = "from_python"
_CAPS = ("max_variance", "max_volatility")


def gather(kind: type[S], given: Mapping[str, Any]) -> S:
    """Settings from keywords, over those of `config`, over those of a run being resumed."""
    given = {key: value for key, value in given.items() if value is not None}
    config = given.pop("config", None)
    if not isinstance(config, str | os.PathLike | None):
        raise InputError("config must be the path of a TOML file. Pass settings as keywords.")
    values = _overridden(read(Path(config).expanduser()) if config else {}, given)
    if values.get("resume") is True and isinstance(values.get("out"), str | os.PathLike):
        stored = Path(values["out"]).expanduser() / CONFIG_NAME
        if stored.exists():
            values = _overridden(read(stored), values)
    # A backtest's config serves for training too.
    unused = Walking.model_fields.keys() - kind.model_fields.keys() - given.keys()
    values = {key: value for key, value in values.items() if key not in unused}
    awaited = values.pop(_FROM_PYTHON, [])
    if lacking := [name for name in awaited if name not in values]:
        raise InputError(
            f"That config's run was given {quoted(lacking)} from Python, which a config cannot "
            "hold. Pass the same again beside it."
        )
    return kind.of(values)


def _overridden(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    if any(name in top for name in _CAPS):
        base = {key: value for key, value in base.items() if key not in _CAPS}
    return base | top


def read(path: Path) -> dict[str, Any]:
    """A config's values. Relative paths in it start from its own folder."""
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Check the path."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"The config {path} is not valid TOML in UTF-8: {error}.") from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"The config {path} has a key both with - and with _. Keep one.")
    awaited = values.get(_FROM_PYTHON, [])
    if not isinstance(awaited, list) or not all(isinstance(name, str) for name in awaited):
        raise InputError(f"In the config {path}, from-python must list settings. Remove it.")
    for key in (*SOURCES, "out"):
        if isinstance(values.get(key), str):
            values[key] = _located(values[key], path.parent)
    return values


def _located(source: str, folder: Path) -> str:
    from diffxi.data import datasets

    if datasets.find(source):
        return source
    return os.path.abspath(folder / os.path.expanduser(source))  # noqa: PTH100, PTH111 (no errors)


def storable(settings: Settings) -> dict[str, Any]:
    """The settings that decide the result, as TOML values."""
    objects = {*SOURCES, "constraints"}
    values = settings.model_dump(exclude={*objects, *_NOT_STORED}, exclude_none=True)
    given = {name: getattr(settings, name, None) for name in sorted(objects)}
    paths = {name: _located(each, Path()) for name, each in given.items() if isinstance(each, str)}
    awaited = [name for name, each in given.items() if each is not None and name not in paths]
    if not values["groups"]:
        del values["groups"]
    return paths | values | ({_FROM_PYTHON: awaited} if awaited else {})


def as_toml(settings: Settings) -> str:
    table = {key.replace("_", "-"): value for key, value in storable(settings).items()}
    return f"# Written by diffxi {__version__}. Pass it to --config to repeat the run.\n" + (
        tomli_w.dumps(table)
    )
