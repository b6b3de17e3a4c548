"""The errors that a user can cause. Each message gives the cause and the remedy."""

from collections.abc import Collection, Iterable


class DiffxiError(Exception):
    """Base of every error that a user can cause."""


class InputError(DiffxiError, ValueError):
    """An argument or a setting that makes no sense."""


class DataError(InputError):
    """A file or table that cannot be read safely."""


class InfeasibleError(InputError):
    """No portfolio meets the constraints."""


class SolverError(DiffxiError):
    """A problem was not solved to the stated accuracy."""


class GradientError(DiffxiError, RuntimeError):
    """A derivative that does not exist, or is not implemented, was asked for."""


class TrainingError(DiffxiError):
    """Training met a loss or a gradient that is not finite."""


class StorageError(DiffxiError):
    """A stored file or folder cannot be read or written."""


def printable(text: str) -> str:
    """Text with control characters escaped, so that no name can drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quoted(names: Iterable[object], most: int = 8) -> str:
    """Names for a message: quoted, with control characters escaped, and cut short if many."""
    texts = [repr(str(name)) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require_among(name: object, choices: Collection[str], what: str) -> None:
    if name not in choices:
        raise InputError(f"There is no {what} {name!r} here. Choose from {quoted(choices, 20)}.")
