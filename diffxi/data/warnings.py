"""Warnings about the data, which are logged as they arise and also kept with the result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger(__name__)

_lists: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


def warn(text: str) -> None:
    logger.warning("%s", text)
    for kept in _lists.get():
        kept.append(text)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """A list that gains each warning given within, whether or not logging shows it."""
    kept: list[str] = []
    token = _lists.set((*_lists.get(), kept))
    try:
        yield kept
    finally:
        _lists.reset(token)
