"""Writing files whole or not at all, and CSV that a spreadsheet will not run."""

import contextlib
import errno
import os
import uuid
from pathlib import Path

import pandas as pd

from diffxi.errors import StorageError

PARTIAL_SUFFIX = ".diffxi-partial"
# A spreadsheet runs a cell that starts with one of these. The apostrophe is the escape itself.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Whatever stops this, `path` holds either its old content or all of the new."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def write_failure(path: Path, error: OSError) -> StorageError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StorageError(
            f"Cannot write {path}: the disk is full ({error.strerror}). Earlier files are whole. "
            "Free some space, and continue a run with --resume."
        )
    return StorageError(
        f"Cannot write {path}: {error.strerror}. Choose a place that you may write to with --out."
    )


def as_cell(value: object) -> object:
    """Text escaped so that a spreadsheet shows it; `from_cell` undoes this."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value


def from_cell(text: str) -> str:
    return text.removeprefix("'")


def csv_text(table: pd.DataFrame) -> str:
    """A table with its index, at full precision."""
    safe = table.rename(index=as_cell, columns=as_cell)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].map(as_cell).to_numpy())
    return safe.to_csv(lineterminator="\r\n")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_atomically(path, csv_text(table))
