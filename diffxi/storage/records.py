"""Versioned, checksummed records as JSON, NPZ or safetensors. Reading one runs no code.

A record is a dict of JSON values and arrays. Its checksum covers the values and not
their spelling, so a reformatted JSON file still opens and an edited one does not.
"""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from diffxi import size_limits
from diffxi.errors import StorageError
from diffxi.storage.migrations import migrated

FORMAT_VERSION = 4
Record = dict[str, Any]

# NPZ files also hold these fields as arrays of their own, for readers that know nothing of diffxi.
_PLAIN_IN_NPZ = ("assets", "units", "max_variance")
_MOVED = "(array)"


class NewerFormatError(StorageError):
    """The file is whole, and was written by a later release."""


def _split(record: Record) -> tuple[Record, dict[str, np.ndarray]]:
    arrays = {
        key: np.ascontiguousarray(value, "<f8")
        for key, value in record.items()
        if isinstance(value, np.ndarray)
    }
    return {key: value for key, value in record.items() if key not in arrays}, arrays


def _flattened(record: Record) -> Record:
    """The record with each array that lies within a field moved to the top, and named in its place.

    JSON has no infinity, so that becomes text, which pydantic reads back.
    """
    moved: Record = {}

    def flat(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: flat(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [flat(item) for item in value]
        if isinstance(value, np.ndarray):
            moved[name := f"array {len(moved)}"] = value
            return {_MOVED: name, "dtype": value.dtype.name}
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return {k: x if isinstance(x, np.ndarray) else flat(x) for k, x in record.items()} | moved


def _nested(value: Any, record: Record) -> Any:
    """A field with the arrays that `_flattened` moved put back."""
    if isinstance(value, list):
        return [_nested(item, record) for item in value]
    if not isinstance(value, dict):
        return value
    if isinstance(name := value.get(_MOVED), str):
        return record[name].astype(value["dtype"], copy=False)
    return {key: _nested(item, record) for key, item in value.items()}


def _canonical(value: Any) -> Any:
    """Whole numbers as floats: other programs' JSON writers turn 1.0 into 1."""
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return float(value) if type(value) is int else value


def _checksum(record: Record) -> str:
    fields, arrays = _split(record)
    digest = hashlib.sha256(json.dumps(_canonical(fields), sort_keys=True).encode())
    for key in sorted(arrays):
        digest.update(f"{key}{arrays[key].shape}".encode())
        digest.update((arrays[key] + 0.0).ravel().data)
    return digest.hexdigest()


def encode(record: Record, suffix: str) -> bytes:
    fields, arrays = _split({"format_version": FORMAT_VERSION, **_flattened(record)})
    fields["arrays"] = list(arrays)
    fields["checksum"] = _checksum(fields | arrays)
    if suffix == ".json":
        lines = [
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}"
            for key, value in (fields | arrays).items()
        ]
        if sum(map(len, lines)) + 2 * len(lines) + 3 > size_limits.MAX_FILE_BYTES:
            raise StorageError("This is too large to be read back as JSON. Write it as NPZ.")
        return ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    header = json.dumps(fields, allow_nan=False)
    if suffix == ".safetensors":
        return safetensors.numpy.save(arrays, {"diffxi": header})
    plain = {key: fields[key] for key in _PLAIN_IN_NPZ if fields.get(key) is not None}
    buffer = io.BytesIO()
    entries: dict[str, Any] = {"diffxi": header, **plain, **arrays}
    np.savez(buffer, **entries)
    return buffer.getvalue()


def _decode(path: Path) -> Record:
    if path.suffix == ".safetensors":
        with safetensors.safe_open(path, "numpy") as file:
            names = file.keys()
            return json.loads(file.metadata()["diffxi"]) | {k: file.get_tensor(k) for k in names}
    if path.suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            _require_small(sum(each.file_size - each.compress_size for each in archive.infolist()))
        with np.load(path, allow_pickle=False) as npz:
            entries = {key: npz[key].tolist() if key in _PLAIN_IN_NPZ else npz[key] for key in npz}
        return json.loads(entries.pop("diffxi").item()) | entries
    return dict(json.loads(path.read_bytes()))


def _require_small(size: int) -> None:
    if size > size_limits.MAX_FILE_BYTES:
        raise StorageError(
            f"its {size:,} bytes are past the limit of {size_limits.MAX_FILE_BYTES:,}"
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in a file's parser as a fault of that file."""
    try:
        size = path.stat().st_size
        if path.suffix not in (".safetensors", ".npz"):  # whose arrays take no more than their size
            _require_small(size)
        yield
    except NewerFormatError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from None
    except Exception as error:
        cause = str(error) if isinstance(error, StorageError) else "it is cut short or malformed"
        raise StorageError(
            f"{path} is damaged, or is not diffxi's: {cause}. Restore it from a copy, or write "
            "it again."
        ) from error


def read(path: Path) -> Record:
    with reading(path):
        record = _decode(path)
        if "format_version" not in record:
            raise StorageError("it has no format_version")
        if record["format_version"] > FORMAT_VERSION:
            raise NewerFormatError(
                f"{path} has format version {record['format_version']}, and this diffxi reads up "
                f"to {FORMAT_VERSION}. A newer release wrote it: upgrade diffxi."
            )
        record |= {key: np.asarray(record[key], float) for key in record["arrays"]}
        if record.pop("checksum") != _checksum(record):
            raise StorageError("it was edited, and no longer matches its checksum")
        return migrated(_nested(record, record))
