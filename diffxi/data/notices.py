"""Warnings about the data, which are logged as they arise and also kept with the result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger(__name__)

_kept: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(text: str) -> None:
    logger.warning("%s", text)
    if (kept := _kept.get()) is not None:
        kept.append(text)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """A list that gains each warning given within, whether or not logging shows it."""
    kept: list[str] = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)
