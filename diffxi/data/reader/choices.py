"""The setting `--read FILE.ROLE=VALUE`, which settles what a file leaves open."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from diffxi.errors import InputError, quoted

Choices: TypeAlias = Mapping[str, Any] | Iterable[str] | str

_ROWS = "table asset date account skip"
_WEIGHTS = f"{_ROWS} keep kind weight amount shares price side repeats"
ROLES = {
    "returns": "table asset kind",
    "estimates": "table asset kind forecast",
    "features": _ROWS,
    "signals": _ROWS,
    "xi": _ROWS,
    "benchmark": _WEIGHTS,
    "rival": _WEIGHTS,
    "holdings": _WEIGHTS,
    "prices": f"{_ROWS} price",
    "sectors": f"{_ROWS} sector",
    "cost-bps": f"{_ROWS} keep kind cost",
    "borrow-bps": f"{_ROWS} keep kind cost",
    "volumes": f"{_ROWS} keep volume",
    "exposures": _ROWS,
    "bounds": f"{_ROWS} keep kind min max",
    "risk-free": "table kind rate",
    "risk-model": "asset skip kind variance loadings factor-covariance specific-variance",
}
_ALSO_CALLED = {"forecasts": "estimates", "costs": "cost-bps"}


def parse_choices(given: Choices | None, rivals: Iterable[str] | None = ()) -> dict[str, str]:
    """{"FILE.ROLE": "VALUE"}, from such a dict, a dict for each file, or "FILE.ROLE=VALUE" texts.

    Args:
        given: The setting.
        rivals: The names of rivals, each of which is a FILE too. None allows any name.
    """
    choices = {}
    for key, value in _pairs(given or {}):
        name, _, role = key.strip().rpartition(".")
        file, role = name.replace("_", "-"), role.replace("_", "-")
        file = _ALSO_CALLED.get(file, file)
        if not (name and value):
            raise InputError(
                f"--read {key!r} is not FILE.ROLE=VALUE. Write it as benchmark.asset=ISIN."
            )
        if file not in ROLES and rivals is not None and name not in rivals:
            raise InputError(
                f"--read names the file {name!r}. Choose from {quoted([*ROLES, *rivals], 30)}."
            )
        if role not in (roles := ROLES.get(file, _WEIGHTS).split()):
            raise InputError(f"--read {key!r} names no role. Choose from {quoted(roles, 30)}.")
        choices[f"{file if file in ROLES else name}.{role}"] = value
    return choices


def _pairs(given: Choices) -> Iterator[tuple[str, str]]:
    if not isinstance(given, Mapping):
        for text in [given] if isinstance(given, str) else given:
            key, _, value = str(text).partition("=")
            yield key, value.strip().strip('"')
        return
    for key, value in given.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{role}", each) for role, each in _pairs(value))
        else:
            yield str(key), ",".join(map(str, value)) if isinstance(value, list) else str(value)
