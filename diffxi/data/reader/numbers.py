"""Read columns of text as numbers, under one decimal mark for the whole table."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from diffxi.data.reader import cells
from diffxi.data.reader.model import Column, Table, spread, text_column, texts
from diffxi.data.reader.request import Request, shown
from diffxi.data.reader.threads import mapped

if TYPE_CHECKING:
    import pyarrow as pa

# Figures that only a decimal point explains; swap the marks for a decimal comma.
_ONLY_POINT = re.compile(r"(0?|\d{4,})\.\d+|\d*\.(\d{1,2}|\d{4,})|.*,.*\.\d*|\d+(,\d{2,3}){2,}")
_SWAP_MARKS = str.maketrans(".,", ",.")
_USUAL_BLANKS = ["", "NA", "#N/A", "#N/A N/A", "null"]


def read_numbers(
    table: Table, columns: list[Column], asset_at: Callable[[int, int], str], request: Request
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values as (rows, columns), and where they were written with %."""
    written = [column for column in columns if not isinstance(column, np.ndarray)]
    decimal = request.decimal or _decimal_mark(written, table.separator, request)
    values = np.empty((len(table.numbers), len(columns)), order="F")
    marked = None
    parsed = mapped(lambda c: _parse(c, decimal, table.separator is None), written, values.size)
    for position, column in enumerate(columns):
        if isinstance(column, np.ndarray):
            values[:, position] = column
            continue
        values[:, position], percent, bad = next(parsed)
        if bad is not None:
            cell, asset = column[bad].as_py(), asset_at(bad, position)
            hint = f", or set {request.option('decimal')}" if cells.is_number(cell) else ""
            raise request.refusal(
                f"{shown(cell)} in row {table.numbers[bad]}, for {shown(asset)}, is "
                f"not a number. Correct it or leave it blank{hint or request.or_leave_out()}."
            )
        if percent is not None:
            marked = np.zeros(values.shape, bool, order="F") if marked is None else marked
            marked[:, position] = percent
    return values, marked


def _decimal_mark(columns: list[Column], separator: str | None, request: Request) -> str:
    if not columns:
        return "point"
    chosen = [columns[position] for position in spread(len(columns), 40)]
    rows = spread(len(chosen[0]), 2000 // len(chosen))
    sample = [cell for column in chosen for cell in texts(column.take(rows))]
    figures = [re.sub(r"[eE][-+]?\d+$|[^\d.,]", "", c) for c in sample if cells.is_number(c)]
    if separator is None:  # stored numbers say nothing of how the typed ones were written
        figures = [each for each in figures if "," in each]
    points = sum(bool(_ONLY_POINT.fullmatch(each)) for each in figures)
    commas = sum(bool(_ONLY_POINT.fullmatch(each.translate(_SWAP_MARKS))) for each in figures)
    if points or commas:
        return "comma" if commas > points else "point"
    doubtful = [each for each in figures if not each.isdecimal()]
    if not doubtful or separator in (",", None):
        return "point"
    if len(doubtful) == len(figures) and not any("," in each for each in doubtful):
        return "point"
    raise request.refusal(
        f"in numbers such as {shown(doubtful[0])} the mark may be a decimal mark or separate "
        f"thousands. Name the decimal mark with {request.option('decimal', 'point', 'comma')}."
    )


def _parse(
    column: pa.Array, decimal: str, stored: bool
) -> tuple[np.ndarray, np.ndarray | None, int | None]:
    """The values, where they have %, and the first row that is not a number."""
    import pyarrow as pa
    import pyarrow.compute as pc

    # Looking in the raw bytes spares most columns most of the passes.
    raw = (column.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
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
) -> tuple[np.ndarray, np.ndarray | None, int | None]:
    import pyarrow as pa
    import pyarrow.compute as pc

    def matching(array: pa.Array, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(array, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)

    text = pc.replace_substring_regex(column, f"^'|{cells.CURRENCY}|[%％]", "")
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
    for cell in column.take(rest).unique().to_pylist():
        if not (cells.is_missing(cell) or re.fullmatch(cells.LETTER_CODE, cell)):
            return np.full(len(column), np.nan), None, pc.index(column, cell).as_py()
    values = pc.cast(pc.if_else(valid, text, None), pa.float64()).to_numpy(zero_copy_only=False)
    percent = valid & pc.match_substring_regex(column, "[%％]").to_numpy(zero_copy_only=False)
    return values, percent if percent.any() else None, None
