"""Read columns of text as numbers, under one decimal mark for the whole table."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from diffxi.data.reader import cells
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import (
    Column,
    SourceTable,
    bytes_of,
    distinct,
    spread,
    text_column,
    texts,
)
from diffxi.data.reader.threads import mapped
from diffxi.errors import quoted

if TYPE_CHECKING:
    import pyarrow as pa

# Figures that only a decimal point explains; swap the marks for a decimal comma.
_ONLY_POINT = re.compile(r"(0?|\d{4,})\.\d+|\d*\.(\d{1,2}|\d{4,})|.*,.*\.\d*|\d+(,\d{2,3}){2,}")
_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")
_SWAP_MARKS = str.maketrans(".,", ",.")
_USUAL_BLANKS = ["", "NA", "#N/A", "#N/A N/A", "null"]


def read_numbers(
    table: SourceTable,
    positions: list[int],
    assets: list[str],
    request: ReadRequest,
    owners: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values as (rows, columns), and where they were written with %.

    `assets` has a name for each column, or in a long table for each of the rows' `owners`.
    """
    columns = [table.columns[position] for position in positions]
    written = [column for column in columns if not isinstance(column, np.ndarray)]
    decimal = request.decimal or _decimal_mark(written, table, request)
    values = np.empty((len(table.lines), len(columns)), order="F")
    marked, faults = None, {}
    parsed = mapped(lambda c: _parse(c, decimal, table.separator is None), written, values.size)
    for j, column in enumerate(columns):
        if isinstance(column, np.ndarray):
            values[:, j] = column
            continue
        values[:, j], percent, bad = next(parsed)
        if bad is not None:
            faults[j] = bad
        if percent is not None:
            marked = np.zeros(values.shape, bool, order="F") if marked is None else marked
            marked[:, j] = percent
    is_history = len(table.lines) > (1 if owners is None else len(assets))
    if "weight" in request.subject.roles and is_history:  # a list's blanks are named anyway
        _warn_of_errors(columns, assets, owners, request)
    if faults:
        j, bad = next(iter(faults.items()))
        cell = texts(columns[j][bad[0] : bad[0] + 1])[0]
        faulty = list(faults) if owners is None else pd.unique(owners[bad]).tolist()
        mark = f" with a decimal {decimal}" if cells.is_number(cell) else ""
        raise request.refusal(
            f"{shown(cell)} in row {table.lines[bad[0]]}, for {shown(assets[faulty[0]])}, is "
            f"not a number{mark}. Correct it or leave it blank"
            f"{request.or_leave_out(len(faulty) < len(assets), assets[faulty[0]])}."
        )
    return values, marked


def _warn_of_errors(
    columns: list[Column], assets: list[str], owners: np.ndarray | None, request: ReadRequest
) -> None:
    """A weight that a formula failed to give passes for none, and the asset would be sold."""
    failed: dict[str, str] = {}
    for j, column in enumerate(columns):
        if not isinstance(column, np.ndarray) and b"#" in bytes_of(column):
            rows = [(i, cell) for i, cell in enumerate(texts(column)) if cell.startswith("#")]
            failed |= {assets[j if owners is None else owners[i]]: cell for i, cell in rows}
    if failed:
        error = shown(next(iter(failed.values())))
        request.warn(f"where {quoted(failed)} have errors such as {error}, they count as not held.")


def glance(table: SourceTable, position: int, request: ReadRequest) -> np.ndarray:
    """A column's numbers as evidence, with NaN for any other cell. It may not be the one read."""
    column = table.columns[position]
    if not isinstance(column, np.ndarray):
        decimal = request.decimal or _decimal_mark([column], table, request)
        column = _parse(column, decimal, table.separator is None)[0]
    return np.where(np.isfinite(column), column.astype(float), np.nan)


def _decimal_mark(columns: list[Column], table: SourceTable, request: ReadRequest) -> str:
    if mark := _evident_mark(_figures(columns, table.separator, 200)):
        return mark
    figures = _figures(columns, table.separator)
    doubtful = [each for each in figures if not each.isdecimal()]
    if not doubtful:
        return "point"
    if mark := _evident_mark(figures) or _evident_mark(_figures(table.columns, table.separator)):
        return mark
    if table.separator in (",", None):
        return "point"
    if len(doubtful) == len(figures) and not any("," in each for each in doubtful):
        return "point"
    raise request.refusal(
        f"in numbers such as {shown(doubtful[0])} the mark may be a decimal mark or separate "
        f"thousands. Name the decimal mark with {request.option('decimal', 'point', 'comma')}."
    )


def _figures(columns: list[Column], separator: str | None, most: int = 2000) -> list[str]:
    """A sample of the written numbers, as their digits and marks alone."""
    written = [column for column in columns if not isinstance(column, np.ndarray)]
    chosen = [written[position] for position in spread(len(written), 40)]
    sample = [
        c for each in chosen for c in texts(each.take(spread(len(each), most // len(chosen))))
    ]
    numbers = (
        cell for cell in sample if cells.is_number(cell) and not _DOTTED_DATE.fullmatch(cell)
    )
    figures = [re.sub(r"[eE][-+]?\d+$|[^\d.,]", "", cell) for cell in numbers]
    # Stored numbers say nothing of how the typed ones were written.
    return figures if separator else [each for each in figures if "," in each]


def _evident_mark(figures: list[str]) -> str | None:
    points = sum(bool(_ONLY_POINT.fullmatch(each)) for each in figures)
    commas = sum(bool(_ONLY_POINT.fullmatch(each.translate(_SWAP_MARKS))) for each in figures)
    return "comma" if commas > points else "point" if points else None


def _parse(
    column: pa.Array, decimal: str, stored: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The values, where they have %, and the rows that are not numbers."""
    import pyarrow as pa
    import pyarrow.compute as pc

    raw = bytes_of(column)
    coded = b"N" in raw or b"n" in raw
    blank = pc.is_in(column, text_column(_USUAL_BLANKS)) if coded else pc.equal(column, "")
    text = column
    if decimal == "comma":  # one byte for another, so the cells' bounds stay as they are
        buffers = [*column.buffers()[:2], pa.py_buffer(raw.replace(b",", b"."))]
        text = pa.Array.from_buffers(column.type, len(column), buffers, offset=column.offset)
    text = pc.if_else(blank, None, text) if blank.true_count else text
    percent = None
    if b"%" in raw:
        percent = pc.ends_with(column, "%").to_numpy(zero_copy_only=False)
        text = pc.ascii_rtrim(text, "% ")
    if decimal == "point" or b"." not in raw:
        try:
            pc.cast(text[:20], pa.float64())  # a cast that fails is slow, so fail early
            return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False), percent, None
        except pa.ArrowInvalid:
            pass
    return _parse_decorated(column, decimal, stored)


def _parse_decorated(
    column: pa.Array, decimal: str, stored: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    import pyarrow as pa
    import pyarrow.compute as pc

    def matching(array: pa.Array, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(array, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)

    text = pc.replace_substring_regex(column, f"^'|{cells.CURRENCY}|[%％]", "")
    text = pc.replace_substring_regex(text, r"^< ?0[.,]0*[15] ?$", "0")  # a weight of <0.01%
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), cells.MINUS, "-")
    text = pc.replace_substring_regex(text, r"^(?:\(\s*(.*?)\s*\)|(.*\d)-|-\s+(.*))$", r"-\1\2\3")
    mark, group = (r"\.", ",") if decimal == "point" else (",", r"\.")
    group = f"(?:{group}|{cells.GROUPING})"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+"
    valid = matching(text, rf"[+-]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?")
    text = pc.replace_substring(pc.replace_substring_regex(text, group, ""), ",", ".")
    if stored and decimal == "comma":
        as_stored = matching(column, r"-?\d+\.\d+(?:e[+-]\d+)?")
        text, valid = pc.if_else(as_stored, column, text), valid | as_stored
    rest = np.flatnonzero(~valid)
    codes, others = distinct(column.take(rest))
    coded = [cells.is_missing(c) or bool(re.fullmatch(cells.LETTER_CODE, c)) for c in others]
    values = pc.cast(pc.if_else(valid, text, None), pa.float64()).to_numpy(zero_copy_only=False)
    percent = valid & pc.match_substring_regex(column, "[%％]").to_numpy(zero_copy_only=False)
    return (
        values,
        percent if percent.any() else None,
        None if all(coded) else rest[~np.array(coded)[codes]],
    )
