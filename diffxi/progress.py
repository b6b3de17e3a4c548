"""How long jobs tell their caller where they are. Only the command line draws anything."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with a stage's name, the work done, and the total, which is None if unknown.
Progress = Callable[[str, int, int | None], None]


def silent(stage: str, done: int, total: int | None) -> None:
    pass


# Each is called with the name of a wait as it begins, and with None as it ends.
aside_listeners: list[Callable[[str | None], None]] = []


@contextmanager
def aside(name: str) -> Iterator[None]:
    """A wait that may interrupt any stage, such as compiling on first use."""
    for listener in aside_listeners:
        listener(name)
    try:
        yield
    finally:
        for listener in aside_listeners:
            listener(None)
