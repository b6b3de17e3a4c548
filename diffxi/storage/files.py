"""Writing files whole or not at all, and CSV that a spreadsheet will not run."""

import contextlib
import errno
import hashlib
import os
import time
import uuid
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from diffxi.errors import StorageError

PARTIAL_SUFFIX = ".diffxi-partial"
# A spreadsheet runs a cell that starts with one of these. The apostrophe is the escape itself.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_ACCESS_DENIED, _SHARING_VIOLATION = 5, 32  # Windows's codes
_PAUSES = (0.05, 0.2, 0.75)  # seconds


def write_atomically(path: Path, content: bytes | str) -> None:
    """Whatever stops this, `path` holds either its old content or all of the new."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
        _sync_folder(path.parent)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def move(source: Path, path: Path) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        _replace(source, path)
    except OSError as error:
        raise write_failure(path, error) from None


def _replace(partial: Path, path: Path) -> None:
    """Rename a file over another, with waits, since on Windows a virus scanner may hold one."""
    for pause in _PAUSES:
        try:
            partial.replace(path)
            return
        except OSError as error:
            if not _is_held_open(error):
                raise
            time.sleep(pause)
    partial.replace(path)


def _is_held_open(error: OSError) -> bool:
    return getattr(error, "winerror", None) in (_ACCESS_DENIED, _SHARING_VIOLATION)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut. Windows and some file systems cannot, or need not."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_failure(path: Path, error: OSError) -> StorageError:
    if _is_held_open(error) and path.is_file():
        return StorageError(
            f"Cannot replace {path}: it is probably open in another program, such as Excel, or "
            "else read-only. Close it there, and try again."
        )
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StorageError(
            f"Cannot write {path}: the disk is full ({error.strerror}). Earlier files are whole. "
            "Free some space, and continue a run with --resume."
        )
    return StorageError(
        f"Cannot write {path}: {error.strerror}. Choose a place that you may write to with --out."
    )


def digest(path: Path) -> str:
    """A SHA-256 of a file, or of the files in a folder. What cannot be read counts as empty."""
    whole, path = hashlib.sha256(), path.expanduser()
    for each in sorted(path.glob("[!.~]*")) if path.is_dir() else [path]:
        if each.is_file():  # a pipe cannot be read twice
            with contextlib.suppress(OSError), each.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()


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


def in_folder(path: Path, name: str) -> Path:
    """The file that a path names: itself, or `name` within it if it is a folder's."""
    return path / name if path.is_dir() or not path.suffix else path


def is_among(path: Path, inputs: Iterable[Path]) -> bool:
    """Whether a path leads to one of these files, or into one of these folders, by any link."""
    files = (x for each in inputs for x in (each, *(each.glob("*") if each.is_dir() else ())))
    return path.exists() and any(each.exists() and path.samefile(each) for each in files)


def table_bytes(table: pd.DataFrame, suffix: str) -> bytes:
    """A table with its index, as Parquet or else as CSV."""
    return table.to_parquet() if suffix == ".parquet" else csv_text(table).encode()


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_atomically(path, table_bytes(table, path.suffix))
