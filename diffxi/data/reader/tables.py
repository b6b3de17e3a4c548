"""Choose one region, sheet or frame, and cut it into a header and columns."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi import limits
from diffxi.data.reader.cells import as_text, is_date, is_number, written_date
from diffxi.data.reader.containers import Sheet
from diffxi.data.reader.listings import find_listing, names_each_asset_once
from diffxi.data.reader.regions import CellRange, find_regions, is_row_of_values
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import Column, Grid, SourceTable, text_column
from diffxi.data.reader.vocabulary import is_date_heading
from diffxi.errors import quoted

_FEWEST_ROWS = 6  # a smaller region beside a larger one is a preamble or a summary


@dataclass
class _Candidate:
    sheet: str
    title: str
    content: CellRange | pd.DataFrame

    @property
    def name(self) -> str:
        return ": ".join(part for part in (self.sheet, self.title) if part) or "untitled"

    @property
    def size(self) -> int:
        return len(self.content.body if isinstance(self.content, CellRange) else self.content)

    @property
    def dated(self) -> bool:
        return not isinstance(self.content, CellRange) or self.content.dated


def choose_table(sheets: list[Sheet], request: ReadRequest) -> tuple[SourceTable, str | None]:
    """The table to read, and the `table` option if it must name a field of that table."""
    candidates = [candidate for sheet in sheets for candidate in _candidates(*sheet, request)]
    if not candidates:
        causes = [notice for notice in request.notices if "#NAME?" in notice]
        advice = f"Its {causes[0]}" if causes else request.subject.advice
        raise request.refusal(f"no table of numbers was found. {advice}")
    enough = min(_FEWEST_ROWS, max(each.size for each in candidates))
    large = [each for each in candidates if each.size >= enough]
    default = next((each for each in large if each.dated), large[0])
    # Small regions after the chosen one may be the rest of it, so they are never dropped unsaid.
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
        other = f" Choose another with {request.option('table')}." if request.of_returns else ""
        request.warn(f"took {shown(default.name)}, one of {len(listed)} tables: {names}.{other}")
    taken = chosen or default
    if isinstance(taken.content, CellRange):
        table = _cut(taken.content, request)
    else:
        table = frame_table(taken.content, request)
    field = None if chosen or request.table is None else str(request.table)
    return replace(table, title=taken.title), field


def _candidates(sheet: str, content: Grid | pd.DataFrame, request: ReadRequest) -> list[_Candidate]:
    if isinstance(content, pd.DataFrame):
        return [_Candidate(sheet, "", content)]
    candidates = []
    for region in _regions(content, request):
        titles = [i for i in region.above if region.grid.filled[i] == 1]
        title = "".join(region.grid.row(titles[-1])) if titles else ""
        candidates.append(_Candidate(sheet, title, region))
    return candidates


def _regions(grid: Grid, request: ReadRequest) -> list[CellRange]:
    subject = request.subject
    grid = _upright(grid, request) if subject.dated else grid
    regions = find_regions(grid) if subject.dated else []
    dated = any(region.dated for region in regions) and grid.filled.max() > 2
    if not subject.listed or (dated and len(grid.lines) > limits.MAX_ASSETS):
        return regions
    listing = find_listing(grid, subject)
    return [listing] if listing and (not dated or names_each_asset_once(listing)) else regions


def _named(candidates: list[_Candidate], wanted: str) -> _Candidate | None:
    text = wanted.casefold().strip()
    exact = [c for c in candidates if text in map(str.casefold, (c.sheet, c.title, c.name))]
    numbered = [c for i, c in enumerate(candidates, 1) if text == str(i)]
    partial = [c for c in candidates if text in c.name.casefold() and not text.isdecimal()]
    return next(iter(exact + numbered + (partial if len(candidates) > 1 else [])), None)


def _has_heading(candidate: _Candidate, wanted: str) -> bool:
    region = candidate.content
    return isinstance(region, CellRange) and any(wanted in region.grid.row(i) for i in region.above)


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


def _upright(grid: Grid, request: ReadRequest) -> Grid:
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


def _cut(region: CellRange, request: ReadRequest) -> SourceTable:
    grid, body = region.grid, region.body
    lengths = grid.lengths[body]
    width, usual = int(lengths.max()), int(np.median(lengths))
    request.require_size(len(body), width)
    columns = grid.columns(width, body)
    header = _header_rows(region, usual)
    expected = max([usual, *map(len, header)])
    for index in body[lengths > expected]:
        if any(map(is_number, grid.row(index)[expected:])):
            raise request.refusal(
                f"row {grid.lines[index]} has {grid.lengths[index]} cells where {expected} are "
                "expected. Remove the extra cell, or quote numbers that hold the separator."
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
    header = [(row + [""] * width)[:width] for row in header]
    above = np.flatnonzero(grid.filled[: body[0]])
    top = int(grid.lines[above[-1]] + 1 if len(above) else grid.lines[0])
    return SourceTable(header, columns, grid.lines[body], separator=grid.separator, top=top)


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
