"""A sweep's grid of settings, checked before any work."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import Any

from diffxi import size_limits
from diffxi.api.sections import Output, Reading
from diffxi.api.settings import BacktestSettings
from diffxi.errors import InputError
from diffxi.setting import flag

Grid = dict[str, list[Any]]

UNSET = "none"  # stands for the default, in a flag and in a config
# The choice among the runs is one walk, with one universe, one ledger and one rival to beat.
_SAME_FOR_ALL = {*Reading.model_fields, *Output.model_fields}
_SAME_FOR_ALL |= {"returns", "benchmark", "budget", "risk_free", "rival"}


def checked_grid(given: object, fixed: Collection[str]) -> Grid:
    """The values of each key, from a mapping or from flags such as "window=12,60".

    `fixed` names the settings that were also given one value.
    """
    if isinstance(given, list | tuple):
        given = _from_flags(given)
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "A sweep needs a grid: --grid window=12,60, or grid={'window': [12, 60]} in Python."
        )
    grid = {str(key).replace("-", "_"): values for key, values in given.items()}
    if len(grid) < len(given):
        raise InputError("The grid has a key both with - and with _. Keep one.")
    BacktestSettings.require_known(grid)
    for key, values in grid.items():
        if key in _SAME_FOR_ALL:
            raise InputError(
                f"{flag(key)} cannot vary, since a sweep chooses among runs on one market. Run a "
                "sweep for each value, and set them side by side with diffxi compare."
            )
        if key in fixed:
            raise InputError(f"{flag(key)} is in the grid, and is also given. Keep one of the two.")
        is_list = isinstance(values, Sized) and not isinstance(values, str | bytes | Mapping)
        if not is_list or getattr(values, "ndim", 1) != 1 or not len(values):
            raise InputError(f"The grid's {key!r} must be a list of at least one value.")
    count = math.prod(map(len, grid.values()))
    size_limits.require_within(
        count, size_limits.MAX_COMBINATIONS, "Combinations", "Give fewer values, or fewer keys."
    )
    return {key: [*map(_plain, values)] for key, values in grid.items()}


def _from_flags(flags: Iterable[object]) -> dict[str, list[str]]:
    grid: dict[str, list[str]] = {}
    for text in map(str, flags):
        key, _, values = text.partition("=")
        if not all(listed := [each.strip() for each in values.split(",")]):
            raise InputError(f"--grid {text} must be a setting and its values, as in window=12,60.")
        grid.setdefault(key.strip().removeprefix("--"), []).extend(listed)
    return grid


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, and the word for a default as None."""
    if isinstance(value, str) and value.casefold() == UNSET:
        return None
    return value.item() if getattr(value, "ndim", None) == 0 else value


def combinations(grid: Grid) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
