"""An export's record as a JSON, NPZ or CSV file."""

from pathlib import Path

from diffxi.errors import InputError, StorageError
from diffxi.storage import files, records, tables
from diffxi.storage.outputs import Outputs

EXPORT_SUFFIXES = (".csv", ".json", ".npz")


def export_bytes(record: records.Record, suffix: str) -> bytes:
    if suffix not in EXPORT_SUFFIXES:
        raise InputError(f"An export's name must end in one of {', '.join(EXPORT_SUFFIXES)}.")
    if suffix == ".csv":
        return files.csv_text(tables.export_table(record)).encode()
    return records.encode(record, suffix)


def write_export(record: records.Record, path: Path, overwrite: bool) -> None:
    """A CSV cannot hold everything, so NAME.csv.json is written beside it."""
    contents = {sidecar(path): export_bytes(record, ".json")} if path.suffix == ".csv" else {}
    contents[path] = export_bytes(record, path.suffix)
    outputs = Outputs("an export", overwrite, is_own=_is_export)
    outputs.require_free([path])
    outputs.write(contents)


def _is_export(path: Path) -> bool:
    """A record shows by its checksum that diffxi wrote it, and a CSV by its record."""
    try:
        if path.suffix != ".csv":
            return "xi" in records.read(path)
        record = records.read(
            next(filter(Path.exists, (sidecar(path), path.with_suffix(".json"))), path)
        )
        return "xi" in record and list(tables.read_xi(path).index) == record["assets"]
    except StorageError:
        return False


def sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")
