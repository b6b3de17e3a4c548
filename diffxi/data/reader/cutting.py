"""Cut a region of cells, or a frame, into a header and columns, with any dates running down."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import as_text, is_date, is_number, written_date
from diffxi.data.reader.regions import CellRange, is_row_of_values
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.sides import sides_by_title
from diffxi.data.reader.stages import Column, Grid, SourceTable, bytes_of, text_column
from diffxi.data.reader.vocabulary import is_date_heading
from diffxi.errors import quoted


def region_table(region: CellRange, request: ReadRequest) -> SourceTable:
    grid, body = region.grid, region.body
    lengths = grid.lengths[body]
    width = int(lengths.max())
    request.require_size(len(body), width)
    columns = grid.columns(width, body)
    header = [(row + [""] * width)[:width] for row in _header_rows(region, _usual_width(region))]
    if "weight" in request.subject.roles and (sides := sides_by_title(region, request)):
        header, columns = [[*row, "Side"] for row in header], [*columns, text_column(sides)]
    above = np.flatnonzero(grid.filled[: body[0]])
    top = int(grid.lines[above[-1]] + 1 if len(above) else grid.lines[0])
    lone = ["".join(grid.row(index)) for index in region.above if grid.filled[index] == 1]
    table = SourceTable(header, columns, grid.lines[body], region.title, grid.separator, top=top)
    preamble = "\n".join(" ".join(grid.row(index)) for index in above[:30])
    return replace(table, caption=lone[-1] if lone else region.title, preamble=preamble)


def _usual_width(region: CellRange) -> int:
    """Of its rows, without the blank cell of a separator that ends every one."""
    width = int(np.median(region.grid.lengths[region.body]))
    is_blank = not bytes_of(region.grid.column(width - 1, region.body))
    return width - is_blank


def check_rows(region: CellRange, request: ReadRequest) -> None:
    """Refuse or name the rows that are longer or shorter than the rest, or were left out."""
    grid, body = region.grid, region.body
    lengths = grid.lengths[body]
    usual = _usual_width(region)
    expected = max([int(np.median(lengths)), *map(len, _header_rows(region, usual))])
    for index in body[lengths > expected]:
        row = f"row {grid.lines[index]}"
        if any(map(is_number, grid.row(index)[expected:])) and row not in request.listed_in("skip"):
            raise request.refusal(
                f"{row} has {grid.lengths[index]} cells where {expected} are expected. Remove the "
                f"extra cell, or quote numbers that hold the separator"
                f"{request.or_leave_out(request.subject.listed, row)}."
            )
    if len(short := grid.lines[body[lengths < usual]]):
        problem = f"row {short[0]} has fewer cells than the others"
        if grid.separator == " ":
            raise request.refusal(f"{problem}. Write NA where a value is missing.")
        request.warn(f"{problem} ({len(short)} such in all); the last values are missing there.")
    if region.skipped:
        starts = (next(filter(None, grid.row(index)))[:30] for index in region.skipped)
        request.warn(
            f"left out rows that are not data, from row {grid.lines[region.skipped[0]]}: "
            f"{quoted(starts)}."
        )


def _header_rows(region: CellRange, width: int) -> list[list[str]]:
    """The rows just above the body that put names over its columns."""
    grid = region.grid
    first = grid.row(region.body[0])
    left = next(j for j, cell in enumerate(first) if cell)
    alone = grid.filled[region.body].max() == 1
    header: list[list[str]] = []
    for index in reversed(region.above):
        row = grid.row(index)
        if is_row_of_values(row):
            continue
        row[0] = row[0].removeprefix("# ")  # NumPy's savetxt
        if len(row) == width - 1 and _labels_rows(first[0]) and not is_date_heading(row[0]):
            row = ["", *row] if row[0] and (width > 2 or not header) else row  # R's write.table
        if any(row[left + 1 :]) or (alone and not header) or is_date_heading("".join(row)):
            header.insert(0, row)
        elif header and any(any(each[left + 1 :]) for each in header):
            break
        if len(header) == 6:
            break
    return header


def _labels_rows(cell: str) -> bool:
    return cell.isdecimal() or is_date(cell) or not is_number(cell)


def _run_of_dates(cells: list[str]) -> bool:
    dates = [cell for cell in cells if cell]
    if len(set(dates)) < 3:
        return False
    if not all(re.fullmatch(r"(19|20)\d\d(\d\d){0,2}", cell) for cell in dates):
        return 4 * sum(map(is_date, dates)) >= 3 * len(dates)
    steps = set(np.diff(list(map(int, dates))))
    if len(dates[0]) == 4:  # years, unless they skip as the names of target-date funds do
        return steps in ({1}, {-1})
    return all(map(written_date, dates)) and (min(steps) > 0 or max(steps) < 0)


def _labels_before_dates(row: list[str]) -> int:
    """How many cells, such as Name and ISIN, stand before a run of dates. 0 if there is none."""
    first = next((j for j, cell in enumerate(row) if is_number(cell) or is_date(cell)), 0)
    return first if _run_of_dates(row[first:]) else 0


def upright(grid: Grid, request: ReadRequest) -> Grid:
    """The grid with dates running down, if they ran across and each row was an asset."""
    rows = np.flatnonzero(grid.filled > 1)
    for at, index in enumerate(rows[:10]):
        if not (labels := _labels_before_dates(grid.row(index)[:25])):
            continue
        below = rows[at + 1 : at + 21]
        if any(_run_of_dates(grid.column(j, below).to_pylist()) for j in range(labels)):
            break
        request.require_size(int(grid.lengths[index]), len(rows) - at)
        columns = [grid.column(j, rows[at:]).to_pylist() for j in range(grid.lengths[index])]
        for label in columns[:labels]:
            label[0] = "Date"
        return Grid.from_rows(columns, separator=grid.separator)
    return grid


def frame_table(frame: pd.DataFrame, request: ReadRequest) -> SourceTable:
    request.require_size(*frame.shape)
    if frame.empty:
        raise request.refusal(f"it is empty. {request.subject.advice}")
    down, across = ([as_text(label) for label in axis[:20]] for axis in frame.axes)
    labelled = _labels_before_dates(across)
    beside = [down, *(list(map(as_text, frame.iloc[:20, j])) for j in range(labelled))]
    if (labelled or _run_of_dates(across)) and not any(map(_run_of_dates, beside)):
        frame = (frame.set_index(list(frame.columns[:labelled])) if labelled else frame).T
        frame = frame.rename_axis(index="date")
    index, labels = frame.index, frame.columns
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    header = [
        [""] * len(levels) + [_label(name) for name in labels.get_level_values(level)]
        for level in range(labels.nlevels)
    ]
    header[-1][: len(levels)] = [_label(name) for name in index.names]
    columns = [_column(each) for each in levels] + [_column(each) for _, each in frame.items()]
    return SourceTable(header, columns, np.arange(1, len(frame) + 1), indexed=len(levels))


def _label(name: object) -> str:
    return as_text(name) if not isinstance(name, str) else name


def _column(values: pd.Series | pd.Index) -> Column:
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        codes, moments = pd.factorize(values, use_na_sentinel=False)
        return text_column(list(map(as_text, moments))).take(codes)  # as text, to keep the zone
    if isinstance(dtype, np.dtype) and dtype.kind == "M":
        return values.to_numpy()
    if dtype.kind in "fiu":
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    return text_column([as_text(value) for value in values.tolist()])
