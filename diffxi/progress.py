"""How long jobs tell their caller where they are. Only the command line draws anything."""

from collections.abc import Callable

# Called with a stage's name, the work done, and the total, which is None if unknown.
Progress = Callable[[str, int, int | None], None]


def silent(stage: str, done: int, total: int | None) -> None:
    pass
