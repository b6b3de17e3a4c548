"""Find a list with a row for each asset, such as holdings or sectors. It may hold no figures."""

import re

import numpy as np

from diffxi import limits
from diffxi.data.reader.cells import is_date, is_number, word
from diffxi.data.reader.regions import CellRange
from diffxi.data.reader.request import Subject
from diffxi.data.reader.stages import Grid, spread
from diffxi.data.reader.vocabulary import ASSET_HEADINGS

_LONGEST_PREAMBLE = 30


def find_listing(grid: Grid, subject: Subject) -> CellRange | None:
    rows = np.flatnonzero(grid.filled)
    if not len(rows):
        return None
    top = [grid.row(index) for index in rows[:_LONGEST_PREAMBLE]]
    width = int(np.quantile(grid.filled[rows[spread(len(rows), 200)]], 0.6, method="higher"))
    first = _first_row_of_data(top, width, subject)
    above, body = rows[:first].tolist(), rows[first:]
    if above:  # printed pages repeat the header
        starts = grid.column(0, body).to_numpy(zero_copy_only=False)
        alike = body[starts == top[first - 1][0]]
        body = np.setdiff1d(body, [i for i in alike if grid.row(i) == top[first - 1]])
    bare = (grid.filled[body] == 1) & (width > 1)
    skipped, body = body[bare].tolist(), body[~bare]
    while len(body) > 1 and _is_note(grid.row(body[-1])):
        skipped, body = [*skipped, body[-1]], body[:-1]
    return CellRange(grid, above, body, sorted(skipped), dated=False) if len(body) else None


def names_each_asset_once(listing: CellRange) -> bool:
    """Whether a column that is headed as assets has no name twice."""
    if not listing.above or len(listing.body) > limits.MAX_ASSETS:
        return False
    words = [word(name) for name in listing.grid.row(listing.above[-1])]
    position = next((words.index(name) for name in ASSET_HEADINGS if name in words), None)
    if position is None:
        return False
    names = [name for name in listing.grid.column(position, listing.body).to_pylist() if name]
    return len(set(names)) == len(names) and not any(
        re.fullmatch(r"-?\d*[.,]\d+%?", n) for n in names
    )


def _first_row_of_data(top: list[list[str]], width: int, subject: Subject) -> int:
    """The place among the top rows at which titles and the header end."""
    known = {*ASSET_HEADINGS, *subject.fields}
    scores = [0 if _has_value(row) else sum(word(cell) in known for cell in row) for row in top]
    if max(scores) >= min(width, 2):
        end = scores.index(max(scores)) + 1
        units = end < len(top) and top[end - 1][0] and not (top[end][0] or _has_value(top[end]))
        return end + 1 if units else end
    # A title fills one cell. A header is as wide as the data, though its corner may be blank.
    filled = [sum(map(bool, row)) + (not row[0] and any(row[1:])) for row in top]
    start = next((at for at, count in enumerate(filled) if count >= min(width, 2)), 0)
    if scores[start] or top[start][:2] == ["", "0"]:
        return start + 1
    valued = (at for at in range(start, len(top)) if _has_value(top[at]) and filled[at] > 1)
    return next(valued, start + (not top[start][0] and any(row[0] for row in top[start:])))


def _has_value(row: list[str]) -> bool:
    return any(is_number(cell) and not is_date(cell) for cell in row[1:])


def _is_note(row: list[str]) -> bool:
    return (
        re.match(r"(?i)#\s|\*|(sources?|notes?|generated|exported|copyright)\b[: ]", row[0])
        is not None
    )
