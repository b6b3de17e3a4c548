"""Settings as TOML, with the flags' names as keys."""

import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w

from diffxi._version import __version__
from diffxi.api.sections import Portfolio, Reading
from diffxi.api.settings import (
    AllocationSettings,
    BacktestSettings,
    ProblemSettings,
    Settings,
)
from diffxi.errors import InputError, quoted
from diffxi.mandate.core import CAPS
from diffxi.setting import Accepts
from diffxi.storage.names import CONFIG_NAME, SUCCESSOR

S = TypeVar("S", bound=ProblemSettings)

# The settings that may name a file or a folder, as each of `rival` does too.
SOURCES = tuple(
    name
    for name, field in (BacktestSettings.model_fields | Portfolio.model_fields).items()
    if (accepts := Accepts.of(field)) and accepts.is_path and name != "out"
)
# Where and whether to write has no bearing on the result, so a stored config leaves it out.
_NOT_STORED = ("out", "resume", "overwrite")
# Lists the settings that were Python objects, which a repeat must be given again.
_FROM_PYTHON = "from_python"
# Where each relative path led when the config was written, for a run that is moved on its own.
_FOUND_AT = "found_at"
GRID = "grid"  # a sweep's table of lists, which other commands pass over


def gather(kind: type[S], given: Mapping[str, Any]) -> S:
    """Settings from keywords, over those of `config`, over those of a run being resumed."""
    values = gathered_values(kind, given)
    return kind.of({key: value for key, value in values.items() if key != GRID or key in given})


def gathered_values(kind: type[ProblemSettings], given: Mapping[str, Any]) -> dict[str, Any]:
    """The values that `gather` checks, with any grid of a sweep."""
    given = {key: value for key, value in given.items() if value is not None}
    config = given.pop("config", None)
    if not isinstance(config, str | os.PathLike | None):
        raise InputError("config must be the path of a TOML file. Pass settings as keywords.")
    values = overridden(read(Path(config).expanduser()) if config else {}, given)
    # One config serves every command, each of which takes the settings that it has.
    others = {*BacktestSettings.model_fields, *Portfolio.model_fields} - kind.model_fields.keys()
    if (
        "resume" not in others
        and values.get("resume") is True
        and isinstance(values.get("out"), str | os.PathLike)
    ):
        out = Path(values["out"]).expanduser()
        stored = next(filter(Path.exists, (out / SUCCESSOR / CONFIG_NAME, out / CONFIG_NAME)), None)
        if stored:
            # Random draws differ by device, so a run ends on the one that it chose.
            chosen = {k: v for k, v in values.items() if k != "device" or v != "auto"}
            values = overridden(read(stored, out), chosen)
    if "rival" in others and values.get("read") and isinstance(values.get("rival"), dict):
        choices = _choices(values).items()
        values["read"] = {k: v for k, v in choices if k.rpartition(".")[0] not in values["rival"]}
    values = {key: value for key, value in values.items() if key in given or key not in others}
    awaited = values.pop(_FROM_PYTHON, [])
    if kind is AllocationSettings:  # whose export says what it needs of these
        others |= {"model", "covariance"}
        # Training's last date is not that of the orders.
        values = {k: v for k, v in values.items() if k in given or k not in ("covariance", "end")}
    if lacking := [name for name in awaited if name not in values and name not in others]:
        raise InputError(
            f"That config's run was given {quoted(lacking)} from Python, which a config cannot "
            "hold. Pass the same again beside it."
        )
    return values


def overridden(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    if any(name in top for name in CAPS):
        base = {key: value for key, value in base.items() if key not in CAPS}
    # A file of exposures joins a config's tables of them, and does not replace those.
    both = [each["exposures"] for each in (base, top) if "exposures" in each]
    if len(both) == 2 and isinstance(both[0], dict) != isinstance(both[1], dict):
        tables, file = sorted(both, key=lambda given: not isinstance(given, dict))
        top = top | {"exposures": file, "groups": (base | top).get("groups", {}) | tables}
    if "read" in base and "read" in top:
        top = top | {"read": _choices(base) | _choices(top)}
    return base | top


def _choices(values: dict[str, Any]) -> dict[str, str]:
    return Reading.of({"read": values["read"]}).read or {}


def read(path: Path, folder: Path | None = None) -> dict[str, Any]:
    """A config's values. Relative paths in it start from a `folder`, by default its own."""
    folder = folder or path.parent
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
    found_at = values.pop(_FOUND_AT, {})
    if not isinstance(found_at, dict) or not all(isinstance(v, str) for v in found_at.values()):
        raise InputError(f"In the config {path}, found-at must be a table of paths. Remove it.")

    def located(source: str) -> str:
        beside = _absolute(source, folder)
        return beside if os.path.exists(beside) else found_at.get(source, beside)  # noqa: PTH110

    if isinstance(rate := values.get("risk_free"), str) and rate in found_at:
        values["risk_free"] = located(rate)
    return with_paths(values, located, folder)


def with_paths(
    values: Mapping[str, Any], change: Callable[[str], Any], folder: Path = Path()
) -> dict[str, Any]:
    """The values with each path changed. Relative paths among them start from `folder`."""
    changed = {
        key: change(value) if _is_path(key, value, folder) else value
        for key, value in values.items()
    }
    if isinstance(rivals := values.get("rival"), dict):
        changed["rival"] = {k: change(v) if isinstance(v, str) else v for k, v in rivals.items()}
    if isinstance(grid := values.get(GRID), dict):
        changed[GRID] = {
            key: [with_paths({name: x}, change, folder)[name] for x in listed]
            if isinstance(listed, list) and (name := key.replace("-", "_"))
            else listed
            for key, listed in grid.items()
        }
    return changed


def _is_path(key: str, value: object, folder: Path) -> bool:
    from diffxi.data import datasets

    if key not in (*SOURCES, "out") or not isinstance(value, str) or datasets.find(value):
        return False
    if key == "risk_free":  # which may also name an asset
        return os.path.exists(_absolute(value, folder))  # noqa: PTH110 (no errors)
    return (key, value) != ("benchmark", "equal") and value != "none"


def _absolute(source: str, folder: Path = Path()) -> str:
    return os.path.abspath(folder / os.path.expanduser(source))  # noqa: PTH100, PTH111 (no errors)


def storable(settings: Settings) -> dict[str, Any]:
    """The settings that decide the result, as TOML values."""
    objects = {*SOURCES, "rival", "constraints", "model", "optimizer"}
    objects |= {k for k in ("covariance", "objective") if not isinstance(getattr(settings, k), str)}
    values = settings.model_dump(exclude={*objects, *_NOT_STORED}, exclude_none=True)
    for name, limit in values["groups"].items():
        order = ("assets", "loadings", "min", "max", "active")
        values["groups"][name] = {k: limit[k] for k in order if limit.get(k, False) is not False}
    given = {name: getattr(settings, name, None) for name in sorted(objects)}
    plain = {name: each for name, each in given.items() if _is_plain(each)}
    awaited = [name for name, each in given.items() if each is not None and name not in plain]
    values = with_paths(plain, _absolute) | values | {_FROM_PYTHON: awaited}
    return {key: value for key, value in values.items() if value not in ({}, [])}


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return type(value) in (str, int, float)


def comparable(settings: Settings) -> dict[str, str]:
    """What a resumed run must share with the stored one, beside the content of its files."""
    stored = with_paths(storable(settings), lambda _: None)
    always_data = ("returns", "estimates", "sigma", "xi")
    return {k: repr(v) for k, v in stored.items() if v is not None and k not in always_data}


def input_paths(settings: ProblemSettings) -> list[Path]:
    paths: list[Path] = []
    with_paths(dict(settings) | {"out": None}, lambda path: paths.append(Path(_absolute(path))))
    return paths


def shown(settings: Settings) -> dict[str, Any]:
    """The settings for a page that gets forwarded, which names a file without its folders."""
    return with_paths(storable(settings), lambda source: Path(source).name)


def without_folders(text: str, settings: Settings) -> str:
    """A message for such a page."""
    sources: list[str] = []
    with_paths(dict(settings), sources.append)
    for source in sorted(sources, key=len, reverse=True):
        text = text.replace(source, Path(source).name or source)
    return text


def file_digests(settings: Settings) -> dict[str, str]:
    """A digest of each file that the settings name, to tell later whether it has changed."""
    from diffxi.storage import files

    return {name: files.digest(path) for name, path in named_files(dict(settings)).items()}


def named_files(values: Mapping[str, Any]) -> dict[str, Path]:
    paths = with_paths({name: values.get(name) for name in SOURCES}, Path)
    return {name: path for name, path in paths.items() if isinstance(path, Path)}


def _with_grid(values: dict[str, Any], grid: Mapping[str, list[Any]]) -> dict[str, Any]:
    """Storable values, with a sweep's grid in place of its first combination."""
    listed = {k: ["none" if x is None else x for x in each] for k, each in grid.items()}
    values = {key: value for key, value in values.items() if key not in grid}
    awaited = [name for name in values.pop(_FROM_PYTHON, ()) if name not in grid]
    if all(isinstance(x, str | int | float) for each in listed.values() for x in each):
        values |= with_paths({GRID: listed}, _absolute)
    else:
        awaited.append(GRID)
    return values | ({_FROM_PYTHON: awaited} if awaited else {})


def as_toml(settings: Settings, grid: Mapping[str, list[Any]] | None = None) -> str:
    """The config of the folder `settings.out`, with paths that start from there."""
    found_at: dict[str, str] = {}

    def relative(source: str) -> str:
        try:
            path = Path(os.path.relpath(source, _absolute(str(settings.out)))).as_posix()
        except ValueError:  # it is on another drive
            return source
        found_at[path] = source
        return path

    values = _with_grid(storable(settings), grid) if grid else storable(settings)
    values = with_paths(values, relative) | ({_FOUND_AT: found_at} if found_at else {})
    table = {key.replace("_", "-"): value for key, value in values.items()}
    return f"# Written by diffxi {__version__}. Pass it to --config to repeat the run.\n" + (
        tomli_w.dumps(table)
    )
