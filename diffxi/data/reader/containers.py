"""Open a file, whatever its name says, or an object in memory, and give the sheets in it."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from diffxi import size_limits
from diffxi.data.reader.request import OF_FORECASTS, ReadRequest
from diffxi.data.reader.stages import Grid
from diffxi.data.reader.text import split_text
from diffxi.data.reader.workbooks import require_sheet_size, workbook_grids
from diffxi.errors import DataError

Sheet = tuple[str, Grid | pd.DataFrame]

_COMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_NOT_DATA = (".pdf", ".doc", ".docx", ".md", ".html", ".json", ".xml", ".png", ".jpg")
_DEEPEST_NESTING = 3


def open_sheets(source: object, request: ReadRequest) -> list[Sheet]:
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on an unknown user)
        return _sheets(_read_file(path, request), "", request, depth=0)
    if isinstance(source, pd.DataFrame):
        return [("", source)]
    if isinstance(source, Mapping) and source and request.subject.listed:
        source = pd.Series(source)
    if isinstance(source, pd.Series):
        return [("", _series_frame(source, request))]
    return [("", _array_frame(source, request))]


def _series_frame(series: pd.Series, request: ReadRequest) -> pd.DataFrame:
    dated = isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex | pd.MultiIndex)
    if request.subject.listed and not dated:
        return series.rename_axis("asset").to_frame("value" if series.name is None else series.name)
    if request.subject is OF_FORECASTS and not dated:  # one forecast for each asset
        return pd.DataFrame([series.to_numpy()], columns=series.index)
    return series.to_frame("asset_1" if series.name is None else series.name)


def _array_frame(source: object, request: ReadRequest) -> pd.DataFrame:
    try:
        array = np.asanyarray(source)
        if array.ndim not in (1, 2):
            raise ValueError(f"it has {array.ndim} dimensions")
        array = array[None] if request.subject is OF_FORECASTS and array.ndim == 1 else array
        request.require_size(len(array), array.shape[1] if array.ndim == 2 else 1)
        frame = pd.DataFrame(array)
    except DataError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise request.refusal(
            f"this is not a table ({error}). "
            "Give a path, a DataFrame or an array of dates × assets."
        ) from None
    if array.dtype.names is None:
        frame.columns = [f"asset_{number}" for number in range(1, frame.shape[1] + 1)]
    return frame


def _read_file(path: Path, request: ReadRequest) -> bytes:
    try:
        if path.is_dir():
            raise request.refusal("this is a folder. Name a file in it.")
        request.require_within(path.stat().st_size, size_limits.MAX_FILE_BYTES, "bytes")
        if path.is_char_device():
            raise request.refusal("this is a device. Name a file.")
        return path.read_bytes()
    except DataError:
        raise
    except FileNotFoundError:
        named = ", or name a data set: paper-sectors or french:NAME" if request.of_returns else ""
        raise request.refusal(f"there is no such file. Check the path{named}.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise request.refusal(f"it cannot be opened ({reason}). Check the path.") from None


def _sheets(content: bytes, name: str, request: ReadRequest, depth: int) -> list[Sheet]:
    if depth > _DEEPEST_NESTING:
        raise request.refusal("it holds archives within archives. Unpack it first.")
    for signature, opener in _COMPRESSORS.items():
        if content.startswith(signature):
            return _sheets(_decompress(content, opener, request), name, request, depth + 1)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_sheets(content, request, depth)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook_sheets(content, request)
    if content.startswith(b"PAR1"):
        return [(name, _parquet_frame(content, request))]
    _warn_of_broken_formulas(content, request)
    return [(name, split_text(content, request))]


@contextmanager
def _refusing_damage(form: str, request: ReadRequest) -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    # Each decoder fails in its own ways, and a panic in Rust is not even an Exception.
    except BaseException as error:
        raise request.refusal(
            f"this {form} is damaged, cut short or locked by a password ({str(error)[:100]}). "
            "Download it again, or save it as CSV."
        ) from None


def _decompress(content: bytes, opener: Callable[..., Any], request: ReadRequest) -> bytes:
    with _refusing_damage("compressed file", request), opener(io.BytesIO(content)) as stream:
        while chunk := stream.read(2**20):  # measured first: the declared size is not reliable
            request.unpack(len(chunk))
        stream.seek(0)
        return stream.read()


def _zip_sheets(content: bytes, request: ReadRequest, depth: int) -> list[Sheet]:
    with _refusing_damage("zip file", request), zipfile.ZipFile(io.BytesIO(content)) as archive:
        request.unpack(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
        if "content.xml" in names or any(name.startswith("xl/workbook.") for name in names):
            for name in names:
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    require_sheet_size(sheet_xml := archive.read(name), request)
                    _warn_of_broken_formulas(sheet_xml, request)
            return _workbook_sheets(content, request)
        members = [(name, archive.read(name)) for name in names if _may_hold_data(name)]
    return [sheet for name, held in members for sheet in _sheets(held, name, request, depth + 1)]


def _may_hold_data(member: str) -> bool:
    path = PurePosixPath(member)
    hidden = path.name.startswith(".") or "__MACOSX" in path.parts
    return not (member.endswith("/") or hidden or path.suffix.lower() in _NOT_DATA)


def _workbook_sheets(content: bytes, request: ReadRequest) -> list[Sheet]:
    with _refusing_damage("workbook", request):
        return list(workbook_grids(content, request))


def _warn_of_broken_formulas(content: bytes, request: ReadRequest) -> None:
    if content.find(b"#NAME?", 0, 2**20) >= 0:
        request.warn(
            "cells hold #NAME? in place of values, as formulas do when they are saved without "
            "their add-in. Open it where they work, and save their values."
        )


def _parquet_frame(content: bytes, request: ReadRequest) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _refusing_damage("Parquet file", request):
        file = pq.ParquetFile(pa.BufferReader(content))
        facts = file.metadata
        request.require_size(facts.num_rows, facts.num_columns)
        request.unpack(sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups)))
        table = file.read()
        table.validate(full=True)
        return table.to_pandas()
