"""An export's record as a JSON, NPZ or CSV file."""

from pathlib import Path

from diffxi.errors import InputError
from diffxi.storage import files, records, tables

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
    files.require_free(reversed(contents), overwrite)
    for target, content in contents.items():
        files.write_atomically(target, content)


def sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")
