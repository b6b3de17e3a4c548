"""Find the regions of data in a grid, between its titles, headers and notes."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from diffxi.data.reader.cells import is_date, is_missing, is_number, resembles_date, word
from diffxi.data.reader.stages import Grid, spread
from diffxi.data.reader.vocabulary import SUMMARY_ROW, is_date_heading

_YEAR = r"(?:1[789]|20)\d\d"


@dataclass
class CellRange:
    grid: Grid
    above: list[int]  # the rows between the region before and this one: titles and header
    body: np.ndarray
    skipped: list[int]  # rows of figures, or rows within the body, that are not data
    dated: bool
    title: str = ""


def find_regions(grid: Grid) -> list[CellRange]:
    rows = np.flatnonzero(grid.filled)
    figures = has_figures(grid, rows)
    regions: list[CellRange] = []
    previous_end = -1
    for run in _runs(grid, rows, figures):
        if (region := _trim(grid, run, figures)) is not None:
            region.above = rows[(rows > previous_end) & (rows < region.body[0])][-30:].tolist()
            titles = [i for i in region.above if grid.filled[i] == 1]
            region.title = "".join(grid.row(titles[-1])) if titles else ""
            regions.append(region)
            previous_end = region.body[-1]
    return _join_pages(regions)


def has_figures(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """For each row of the grid, whether any cell is a number or a date."""
    found = np.zeros(len(grid.lines), bool)
    for position in range(8):  # nearly every row is settled here, without Python objects
        found[rows] = settled = _plainly_figures(grid, position, rows)
        if not len(rows := rows[~settled]):
            break
    for index in rows:
        found[index] = any(is_number(cell) or is_date(cell) for cell in grid.row(index))
    return found


def _plainly_figures(grid: Grid, position: int, rows: np.ndarray) -> np.ndarray:
    import pyarrow.compute as pc

    cells = grid.column(position, rows).dictionary_encode()
    # The class of every letter takes longer to compile than a small file does to read.
    letters = "A-Za-z" if pc.all(pc.string_is_ascii(cells.dictionary)).as_py() else r"\pL"
    plain = pc.match_substring_regex(cells.dictionary, rf"^[^{letters}#]*\d[^{letters}]*$")
    return plain.to_numpy(zero_copy_only=False)[cells.indices.to_numpy()]


def _runs(grid: Grid, rows: np.ndarray, figures: np.ndarray) -> list[np.ndarray]:
    """Stretches of rows that start with figures and that no header interrupts."""
    wordy = rows[~figures[rows] & (grid.lengths[rows] > 1)]
    wordy = wordy[(grid.filled[wordy] > 1) | (grid.lengths[wordy] == 2)]  # as ",Mom" heads one
    headers = [index for index in wordy if any(map(_is_words, grid.row(index)[1:]))]
    runs = []
    for run in np.split(rows, np.searchsorted(rows, headers)):
        with_figures = np.flatnonzero(figures[run])
        if len(with_figures):
            runs.append(run[with_figures[0] : with_figures[-1] + 1])
    return runs


def _is_words(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def _is_decimal(cell: str) -> bool:
    return is_number(cell) and re.search(r"[.,%]", cell) is not None and not is_date(cell)


def _is_period(cell: str) -> bool:
    return is_date(cell) or bool(re.fullmatch(rf"{_YEAR}(0[1-9]|1[012])([0-3]\d)?", cell))


def _trim(grid: Grid, run: np.ndarray, figures: np.ndarray) -> CellRange | None:
    """A run without the titles, headers and totals that happen to hold figures."""
    inner = run[1:] if len(run) > 1 else run
    places = spread(len(inner), 11)
    sample = [grid.row(index) for index in inner[places]]
    width = sorted(map(len, sample))[len(sample) // 2]
    columns = [[row[j] if j < len(row) else "" for row in sample] for j in range(min(width, 40))]
    key = next((j for j, cells in enumerate(columns) if _mostly_periods(cells, places)), None)

    def is_data(position: int, at_top: bool) -> bool:
        row = grid.row(run[position])
        if key is not None:
            cell = row[key] if key < len(row) else ""
            if re.fullmatch(rf"{_YEAR} ?[-–] ?{_YEAR}", cell):  # an average over these years
                return False
            meant = _is_period(cell) or resembles_date(cell) or _is_broken_row(row)
            return meant and (grid.filled[run[position]] > 1 or len(row) >= width)
        if at_top:
            following = grid.row(run[position + 1]) if position + 1 < len(run) else []
            return not _is_heading(row, following, columns)
        return not _is_note(row, columns)

    first, last = 0, len(run)
    while first < last and not is_data(first, at_top=True):
        first += 1
    while last > first and not is_data(last - 1, at_top=False):
        last -= 1
    body = run[first:last]
    remarks = [i for i in body[~figures[body]] if _is_remark(grid, i, key is not None)]
    body = body[~np.isin(body, remarks)]
    if not figures[body].any() or not _holds_values(grid, body, key):
        return None
    edges = [*run[:first], *run[last:]]
    totals = [i for i in edges if is_row_of_values(grid.row(i))]
    return CellRange(grid, [], body, sorted(totals + remarks), dated=key is not None)


def is_row_of_values(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return 2 * sum(map(_is_decimal, filled)) >= len(filled) > 0 and not is_date_heading(filled[0])


def _mostly_periods(cells: list[str], places: np.ndarray) -> bool:
    """Whether cells from the rows at `places` are dates, or years that step by one a row."""
    years = [(int(c), at) for c, at in zip(cells, places, strict=True) if re.fullmatch(_YEAR, c)]
    origins = Counter((year + way * at, way) for year, at in years for way in (1, -1))
    stepping = max(origins.values(), default=0)
    months = sum(bool(re.fullmatch(rf"{_YEAR}[.,](0[1-9]|1[012]?)", cell)) for cell in cells)
    numbered = max(stepping, months)
    return 2 * max(sum(map(_is_period, cells)), numbered if numbered > 3 else 0) >= len(cells) > 0


def _is_broken_row(row: list[str]) -> bool:
    """A row of data written with another separator: it must be refused, not taken for a note."""
    return re.match(r"\d+[-./]\d+[-./]\d+[;,|\t ]+-?\d+[.,]\d", row[0]) is not None


def _is_remark(grid: Grid, index: int, dated: bool) -> bool:
    first = grid.row(index)[0]
    return _is_words(first) and grid.filled[index] == 1 if dated else first.startswith("# ")


def _holds_values(grid: Grid, body: np.ndarray, key: int | None) -> bool:
    sample = (grid.row(index) for index in body[spread(len(body), 50)])
    cells = (cell for row in sample for j, cell in enumerate(row) if j != key)
    return any(is_number(cell) and not is_date(cell) for cell in cells)


def _is_heading(row: list[str], following: list[str], columns: list[list[str]]) -> bool:
    """Whether the first row of undated figures is a title or a header, such as 7203,6758."""
    numeric = [j for j, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    cells = [row[j] for j in numeric if j < len(row) and row[j]]
    if len(row) == 1 < len(columns) or row == ["", "0"] or (row[0] and is_date_heading(row[0])):
        return True
    if any(map(_is_words, cells)):
        return not any(map(_is_decimal, cells)) or 2 * len(cells) <= len(numeric) > 2
    if not following or not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    if len(cells) > 1 and cells[0] in ("0", "1") and set(np.diff(list(map(int, cells)))) == {1}:
        return True
    # Whole numbers are names unless the next row goes on from them, as prices would.
    pairs = [(a, b) for a, b in zip(row, following, strict=False) if a in cells and _is_decimal(b)]
    leaps = sum(not 0.5 < _whole_part(b) / max(int(a), 1) < 2 for a, b in pairs)
    distinct_codes = len(set(cells)) == len(cells) and all(len(cell) > 2 for cell in cells)
    return distinct_codes and 2 * leaps > len(cells)


def _whole_part(number: str) -> float:
    return float(re.sub(r"[.,]\d*\D*$|\D", "", number) or 0)


def _is_note(row: list[str], columns: list[list[str]]) -> bool:
    """Whether the last row of undated figures is a total or a note."""
    if SUMMARY_ROW.fullmatch(word(row[0])):
        return True
    counted = all(cell.isdecimal() for cell in columns[0][:-1])
    sparse = 2 * sum(map(bool, row)) <= len(columns) and not any(map(_is_decimal, row))
    return (
        bool(re.search(r"[^\W\d]{3}", row[0]))
        and _is_words(row[0])
        and (sparse or (counted and len(columns[0]) > 2))
    )


def _join_pages(regions: list[CellRange]) -> list[CellRange]:
    """Join regions that only repeat the header, as pasted or printed pages do."""
    joined = regions[:1]
    for region in regions[1:]:
        last, grid = joined[-1], region.grid
        header = [grid.row(index) for index in region.above]
        repeats = bool(header) and header == [grid.row(i) for i in last.above[-len(header) :]]
        restarts = grid.row(region.body[0])[0] == grid.row(last.body[0])[0]
        if repeats and not restarts:
            last.body = np.concatenate([last.body, region.body])
            last.skipped += region.skipped
        else:
            joined.append(region)
    return joined
