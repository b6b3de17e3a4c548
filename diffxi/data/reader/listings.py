"""Find the lists with a row for each asset, of which a statement may stack several.

A list may hold no figures, as one of sectors does.
"""

import re
from itertools import pairwise

import numpy as np

from diffxi.data.reader.cells import is_date, is_missing, is_number
from diffxi.data.reader.regions import CellRange, has_figures
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.stages import Grid, spread
from diffxi.data.reader.vocabulary import SAYS_CASH, asset_rank, role_of

_LONGEST_PREAMBLE = 30
_NOTE = re.compile(r"(?i)#\s|\*|(sources?|notes?|generated|exported|copyright)\b[: ]")


def find_listings(grid: Grid, request: ReadRequest) -> list[CellRange]:
    rows = np.flatnonzero(grid.filled)
    headers = _headers(grid, rows, request)
    listings: list[CellRange] = []
    titles: list[int] = []
    cash: list[int] = []  # stated above the list, and so not in it
    for start, end in pairwise([0, *np.searchsorted(rows, headers), len(rows)]):
        part = rows[start:end]
        if not len(part):
            continue
        width = int(np.quantile(grid.filled[part[spread(len(part), 200)]], 0.6, method="higher"))
        headed = part[0] in headers
        if headers and not headed and width < 3:  # a preamble
            titles = [i for i in part if not _has_value(grid.row(i))]
            cash = [i for i in part if i not in titles and SAYS_CASH.search(grid.row(i)[0])]
            continue
        first = _header_height(grid, part, width, headed)
        above, body = part[:first].tolist(), part[first:]
        if headed and part[0] - 1 in titles and _repeats_a_heading(grid.row(part[0])):
            above.insert(0, titles.pop())
        title = " ".join(filter(None, grid.row(titles[-1]))) if titles else ""
        # A lone cell is a title or a note, but a restricted name needs nothing beside it.
        valued = any(_has_value(grid.row(i)) for i in body[:_LONGEST_PREAMBLE])
        names = (grid.filled[body - 1] > 0) & (request.subject.name == "bounds" and not valued)
        kept = _without_notes(grid, body, width, names)
        body, titles = body[:kept], body[kept:].tolist()
        bare = (grid.filled[body] == 1) & (width > 1) & ~names[:kept]
        skipped = [*cash, *body[bare], *(titles if end == len(rows) else titles[:-1])]
        if not bare.all():
            listings.append(CellRange(grid, above, body[~bare], skipped, False, title))
    return listings


def _headers(grid: Grid, rows: np.ndarray, request: ReadRequest) -> list[int]:
    """The rows without figures that show at least three signs of heading a table."""
    wide = rows[grid.filled[rows] > 1]
    figures = has_figures(grid, wide)
    headers: list[int] = []
    seen: list[list[str]] = []
    for at in np.flatnonzero(~figures[wide]):
        index, row = wide[at], grid.row(wide[at])
        if request.known.intersection(row):
            continue
        below = next((grid.row(i) for i in wide[at + 1 : at + 3] if figures[i]), [])
        pairs = zip(row, below, strict=False)
        over_numbers = sum(is_number(under) and not is_missing(cell) for cell, under in pairs)
        after_break = index == 0 or grid.filled[index - 1] < 2 or index == wide[0]
        names_assets = any(asset_rank(cell) is not None for cell in row)
        signs = min(over_numbers, 2) + after_break + names_assets + any(map(role_of, row))
        if headers[-1:] == [index - 1]:  # the lower of two, unless it only gives units
            headers[-1] = index if names_assets and signs >= 3 else headers[-1]
        elif signs >= 3 or row in seen:
            headers.append(index)
            seen.append(row)
    return headers


def _header_height(grid: Grid, part: np.ndarray, width: int, headed: bool) -> int:
    """How many of a list's first rows are titles, headings and units."""
    top = [grid.row(index) for index in part[:_LONGEST_PREAMBLE]]
    scores = [0 if _has_value(row) else sum(map(_is_heading, row)) for row in top]
    if headed or max(scores) >= min(width, 2):
        end = 1 if headed else scores.index(max(scores)) + 1
        units = end < len(top) and top[end - 1][0] and not (top[end][0] or _has_value(top[end]))
        return end + 1 if units or _continues_header(top[end : end + 2]) else end
    # A title fills one cell. A header is as wide as the data, though its corner may be blank.
    filled = [sum(map(bool, row)) + (not row[0] and any(row[1:])) for row in top]
    start = next((at for at, count in enumerate(filled) if count >= min(width, 2)), 0)
    if scores[start] or top[start][:2] == ["", "0"]:
        return start + 1
    valued = (at for at in range(start, len(top)) if _has_value(top[at]) and filled[at] > 1)
    return next(valued, start + (not top[start][0] and any(row[0] for row in top[start:])))


def _continues_header(rows: list[list[str]]) -> bool:
    """Whether the first of two rows has words wherever the second has figures."""
    if len(rows) < 2 or _has_value(rows[0]) or not _has_value(rows[1]):
        return False
    above = [
        cell for cell, under in zip(rows[0][1:], rows[1][1:], strict=False) if is_number(under)
    ]
    return bool(above) and not any(map(is_missing, above))


def _without_notes(grid: Grid, body: np.ndarray, width: int, names: np.ndarray) -> int:
    """How many rows come before the list's notes, or the next list's title."""
    end = len(body)
    while end:
        row, filled = grid.row(body[end - 1]), grid.filled[body[end - 1]]
        narrow = filled == 1 < width or (2 * filled < width and not _has_value(["", *row]))
        if not ((narrow and not names[end - 1]) or (end > 1 and _NOTE.match(row[0]))):
            break
        end -= 1
    return end


def _is_heading(cell: str) -> bool:
    return asset_rank(cell) is not None or role_of(cell) not in (None, "other")


def _repeats_a_heading(row: list[str]) -> bool:
    names = list(filter(None, row))
    return len(set(names)) < len(names)


def _has_value(row: list[str]) -> bool:
    return any(is_number(cell) and not is_date(cell) for cell in row[1:])
