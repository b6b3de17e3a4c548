"""The setting `--read FILE.ROLE=VALUE`, which settles what a file leaves open."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from diffxi.errors import InputError, quoted

Choices: TypeAlias = Mapping[str, Any] | Iterable[str] | str

_ROWS = "table asset date account skip"
_DATED = f"{_ROWS} dated"
_WEIGHTS = "keep kind weight amount shares price side repeats"
ROLES = {
    "returns": "table asset kind jumps",
    "estimates": "table asset kind forecast skip dated",
    "views": f"{_ROWS} kind view error",
    "features": _DATED,
    "signals": _DATED,
    "xi": _DATED,
    "benchmark": f"{_DATED} {_WEIGHTS}",
    "rival": f"{_DATED} {_WEIGHTS}",
    "holdings": f"{_ROWS} {_WEIGHTS} jumps",
    "prices": f"{_ROWS} price",
    "sectors": f"{_DATED} sector",
    "cost-bps": f"{_DATED} keep kind cost",
    "borrow-bps": f"{_DATED} keep kind cost",
    "volumes": f"{_DATED} keep volume unit",
    "exposures": _DATED,
    "bounds": f"{_DATED} keep kind min max",
    "risk-free": "table kind rate",
    "risk-model": "asset skip kind variance loadings factor-covariance specific-variance dated",
}
_WORDS = {"dated": ("before", "made", "always"), "jumps": ("real",)}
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
        if role not in (roles := ROLES.get(file, ROLES["rival"]).split()):
            raise InputError(f"--read {key!r} names no role. Choose from {quoted(roles, 30)}.")
        if value not in _WORDS.get(role, [value]):
            raise InputError(
                f"--read {key!r} cannot be {value!r}. Choose from {quoted(_WORDS[role])}."
            )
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
