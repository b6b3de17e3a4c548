"""Choose one block, sheet or frame, and cut it into a header and columns."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi.data.reader.blocks import Block, find_blocks, is_row_of_values
from diffxi.data.reader.cells import as_text, is_date, is_number, written_date
from diffxi.data.reader.containers import Sheet
from diffxi.data.reader.model import Column, Grid, Table, text_column
from diffxi.data.reader.request import Request, shown
from diffxi.data.reader.threads import mapped
from diffxi.data.reader.vocabulary import is_date_heading
from diffxi.errors import quoted

_FEWEST_ROWS = 6  # a smaller block beside a larger one is a preamble or a summary


@dataclass
class _Candidate:
    sheet: str
    title: str
    content: Block | pd.DataFrame

    @property
    def name(self) -> str:
        return ": ".join(part for part in (self.sheet, self.title) if part) or "untitled"

    @property
    def size(self) -> int:
        return len(self.content.body if isinstance(self.content, Block) else self.content)

    @property
    def dated(self) -> bool:
        return not isinstance(self.content, Block) or self.content.dated


def choose_table(sheets: list[Sheet], request: Request) -> tuple[Table, str | None]:
    """The table to read, and the `table` option if it must name a field of that table."""
    candidates = [candidate for sheet in sheets for candidate in _candidates(*sheet, request)]
    if not candidates:
        raise request.refusal(
            "no table of numbers was found. Give a column for each asset and a row for each date."
        )
    enough = min(_FEWEST_ROWS, max(each.size for each in candidates))
    large = [each for each in candidates if each.size >= enough]
    default = next((each for each in large if each.dated), large[0])
    # Small blocks after the chosen one may be the rest of it, so they are never dropped unsaid.
    after = [id(each) for each in candidates].index(id(default))
    listed = [each for i, each in enumerate(candidates) if i >= after or each.size >= enough]
    names = "; ".join(f"{i} {shown(each.name)}" for i, each in enumerate(listed[:20], 1))
    chosen = None if request.table is None else _named(listed, str(request.table))
    if chosen is None and len(listed) > 1:
        if request.table is not None and not _has_heading(default, str(request.table)):
            raise request.refusal(
                f"no table is called {shown(request.table)}. "
                f"Give {request.option('table')} a name or a number from: {names}."
            )
        other = "" if request.estimates else f" Choose another with {request.option('table')}."
        request.warn(f"took {shown(default.name)}, one of {len(listed)} tables: {names}.{other}")
    taken = chosen or default
    if isinstance(taken.content, Block):
        table = _cut(taken.content, request)
    else:
        table = frame_table(taken.content, request)
    field = None if chosen or request.table is None else str(request.table)
    return replace(table, title=taken.title), field


def _candidates(sheet: str, content: Grid | pd.DataFrame, request: Request) -> list[_Candidate]:
    if isinstance(content, pd.DataFrame):
        return [_Candidate(sheet, "", content)]
    candidates = []
    for block in find_blocks(_upright(content, request)):
        titles = [i for i in block.above if block.grid.filled[i] == 1]
        title = "".join(block.grid.row(titles[-1])) if titles else ""
        candidates.append(_Candidate(sheet, title, block))
    return candidates


def _named(candidates: list[_Candidate], wanted: str) -> _Candidate | None:
    text = wanted.casefold().strip()
    exact = [c for c in candidates if text in map(str.casefold, (c.sheet, c.title, c.name))]
    numbered = [c for i, c in enumerate(candidates, 1) if text == str(i)]
    partial = [c for c in candidates if text in c.name.casefold() and not text.isdecimal()]
    return next(iter(exact + numbered + partial * (len(candidates) > 1)), None)


def _has_heading(candidate: _Candidate, wanted: str) -> bool:
    block = candidate.content
    return isinstance(block, Block) and any(wanted in block.grid.row(i) for i in block.above)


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


def _upright(grid: Grid, request: Request) -> Grid:
    """The grid with dates running down, if they ran across and each row was an asset."""
    rows = np.flatnonzero(grid.filled > 1)
    for at, index in enumerate(rows[:10]):
        corner, *across = grid.row(index)[:21]
        if is_number(corner) or is_date(corner) or not _run_of_dates(across):
            continue
        if _run_of_dates(grid.column(0, rows[at + 1 : at + 21]).to_pylist()):
            break
        request.require_size(int(grid.lengths[index]), len(rows) - at)
        columns = [grid.column(j, rows[at:]).to_pylist() for j in range(grid.lengths[index])]
        return replace(Grid.from_rows(columns), separator=grid.separator)
    return grid


def _cut(block: Block, request: Request) -> Table:
    grid, body = block.grid, block.body
    lengths = grid.lengths[body]
    width, usual = int(lengths.max()), int(np.median(lengths))
    request.require_size(len(body), width)
    columns = list(mapped(lambda j: grid.column(j, body), range(width), width * len(body)))
    header = _header_rows(block, usual)
    expected = max([usual, *map(len, header)])
    for index in body[lengths > expected]:
        if any(map(is_number, grid.row(index)[expected:])):
            raise request.refusal(
                f"row {grid.numbers[index]} has {grid.lengths[index]} cells where {expected} are "
                "expected. Remove the extra cell, or quote numbers that hold the separator."
            )
    if len(short := grid.numbers[body[lengths < usual]]):
        problem = f"row {short[0]} has fewer cells than the others"
        if grid.separator == " ":
            raise request.refusal(f"{problem}. Write NA where a value is missing.")
        request.warn(f"{problem} ({len(short)} such in all); the last assets are missing there.")
    if block.skipped:
        starts = (next(filter(None, grid.row(index)))[:30] for index in block.skipped)
        request.warn(
            f"left out rows that are not data, from row {grid.numbers[block.skipped[0]]}: "
            f"{quoted(starts)}."
        )
    header = [(row + [""] * width)[:width] for row in header]
    above = np.flatnonzero(grid.filled[: body[0]])
    top = int(grid.numbers[above[-1]] + 1 if len(above) else grid.numbers[0])
    return Table(header, columns, grid.numbers[body], separator=grid.separator, top=top)


def _header_rows(block: Block, width: int) -> list[list[str]]:
    """The rows just above the body that put names over its columns."""
    grid = block.grid
    first = grid.row(block.body[0])
    left = next(j for j, cell in enumerate(first) if cell)
    alone = grid.filled[block.body].max() == 1
    header: list[list[str]] = []
    for index in reversed(block.above):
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


def frame_table(frame: pd.DataFrame, request: Request) -> Table:
    request.require_size(*frame.shape)
    if frame.empty:
        raise request.refusal("it is empty. Give a column for each asset and a row for each date.")
    down, across = ([as_text(label) for label in axis[:20]] for axis in frame.axes)
    if _run_of_dates(across) and not _run_of_dates(down):
        frame = frame.T
    index, labels = frame.index, frame.columns
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    header = [
        [""] * len(levels) + [_label(name) for name in labels.get_level_values(level)]
        for level in range(labels.nlevels)
    ]
    header[-1][: len(levels)] = [_label(name) for name in index.names]
    columns = [_column(each) for each in levels] + [_column(each) for _, each in frame.items()]
    return Table(header, columns, np.arange(1, len(frame) + 1), indexed=len(levels))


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
