"""Warnings about the data, which are logged as they arise and also kept with the result."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from diffxi.errors import DataError

logger = logging.getLogger(__name__)

_lists: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


def warn(text: str) -> None:
    logger.warning("%s", text)
    for kept in _lists.get():
        kept.append(text)


def refuse_unless(
    confirmed: Collection[str], check: str, fault: str | None, is_explained: bool = False
) -> None:
    """Refuse what looks like a fault, if there is one, until --confirm names its check.

    One that is confirmed, or that `is_explained` already, only draws a warning.
    """
    if fault and not (is_explained or check in confirmed):
        raise DataError(f"{fault} If it is right as it is, add --confirm {check}.")
    if fault:
        warn(fault)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """A list that gains each warning given within, whether or not logging shows it."""
    kept: list[str] = []
    token = _lists.set((*_lists.get(), kept))
    try:
        yield kept
    finally:
        _lists.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Log nothing short of an error, for work whose messages would only repeat others."""
    package = logging.getLogger("diffxi")
    level = package.level
    package.setLevel(logging.ERROR)
    try:
        yield
    finally:
        package.setLevel(level)
