"""A workbook's sheets as grids of cells."""

import io
import re
from collections.abc import Iterator
from typing import Any
from unicodedata import normalize

from diffxi import size_limits
from diffxi.data.reader.cells import as_text
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.stages import Grid

_CELL_COST = 20  # a workbook's cell, even a blank one, takes the memory of so many floats


def workbook_grids(content: bytes, request: ReadRequest) -> list[tuple[str, Grid]]:
    """The sheets by name, hidden ones last. A chart's sheet only caches points, and is left out."""
    from python_calamine import CalamineError

    try:
        return list(_by_calamine(content, request))
    except CalamineError:
        if content.startswith(b"PK"):
            raise
    # Some vendors' xls files bend the format. Excel and xlrd open them all the same.
    return list(_by_xlrd(content, request))


def require_sheet_size(sheet_xml: bytes, request: ReadRequest) -> None:
    """One stray cell in a far corner makes calamine allocate all the cells before it."""
    rows = max(map(int, re.findall(rb'row r="(\d{1,12})"', sheet_xml)), default=0)
    letters = set(re.findall(rb'c r="([A-Z]{1,7})', sheet_xml))
    columns = (sum((c - 64) * 26**i for i, c in enumerate(name[::-1])) for name in letters)
    _require_size(rows, max(columns, default=0), request)


def _require_size(rows: int, columns: int, request: ReadRequest) -> None:
    most = size_limits.MAX_CELLS // _CELL_COST
    request.require_within(rows * columns, most, "cells up to a sheet's last row and column")


def _by_calamine(content: bytes, request: ReadRequest) -> Iterator[tuple[str, Grid]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    entries = [each for each in book.sheets_metadata if each.typ != SheetTypeEnum.ChartSheet]
    for entry in sorted(entries, key=lambda each: each.visible != SheetVisibleEnum.Visible):
        sheet = book.get_sheet_by_name(entry.name)
        if sheet.start is not None:
            _require_size(sheet.height, sheet.width, request)
            rows = [[normalize("NFC", as_text(cell)) for cell in row] for row in sheet.to_python()]
            yield entry.name, Grid.from_rows(rows, sheet.start[0] + 1)


def _by_xlrd(content: bytes, request: ReadRequest) -> Iterator[tuple[str, Grid]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return as_text(bool(cell.value))
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else normalize("NFC", as_text(cell.value))

    for sheet in sorted(book.sheets(), key=lambda each: each.visibility):
        _require_size(sheet.nrows, sheet.ncols, request)
        rows = [[*map(text, row), *[""] * (sheet.ncols - len(row))] for row in sheet.get_rows()]
        yield sheet.name, Grid.from_rows(rows)
