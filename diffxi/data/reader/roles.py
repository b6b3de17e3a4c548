"""Learn what each column of a table is for: values, assets' names, row numbers or labels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import LETTER_CODE, is_missing, is_number, word
from diffxi.data.reader.headings import kind_hint
from diffxi.data.reader.keys import FEW_COLUMNS, SAMPLE, headed_as_assets, vary_as_values
from diffxi.data.reader.request import OF_FORECASTS, ReadRequest, Subject
from diffxi.data.reader.stages import SourceTable, distinct, spread, texts
from diffxi.data.reader.vocabulary import (
    COUNTER_HEADING,
    FORECASTS,
    is_date_heading,
)


@dataclass
class Roles:
    """Positions of columns."""

    dated: list[int]
    values: list[int]
    counters: list[int]
    labels: list[int]
    key: int | None = None  # names each row's asset, if the table is long


def assign_roles(
    table: SourceTable,
    dated: list[int],
    dates: np.ndarray | None,
    key: int | None,
    request: ReadRequest,
) -> Roles:
    """`key` is the column of the assets' names, if evidence has shown it already."""
    rest = [j for j in range(len(table.columns)) if j not in dated]
    if dates is not None and len(rest) <= FEW_COLUMNS:
        rest = [j for j in rest if not _restates_dates(table, j, dates)]
    numeric = [j for j in rest if _holds_numbers(table, j)]
    labels = [j for j in sorted(set(rest) - set(numeric)) if holds_labels(table, j)]
    fields = {j for j in numeric if request.subject.heads_values(table.heading(j))}
    if request.subject.listed:  # costs may well be 1, 2 and 3
        fields.add(len(table.columns) - 1)
    counters = [j for j in numeric if j < table.indexed or _counts_rows(table, j, dated)]
    counters = [j for j in counters if j not in fields]
    roles = Roles(dated, sorted(set(numeric) - set(counters)), counters, labels, key)
    if key is None and dates is not None:
        roles.key = _key_beside_dates(table, dates, roles)
    elif key is None and request.subject is OF_FORECASTS:
        roles.key = _key_of_forecasts(table, roles)
    roles.values = [j for j in roles.values if j != roles.key]
    return roles


def _restates_dates(table: SourceTable, position: int, dates: np.ndarray) -> bool:
    """Whether a column is the date again, as a year with a fraction: 1871.04."""
    cells = table.sample(position)
    if len(cells) < 6 or not all(re.fullmatch(r"[12]\d{3}([.,]\d+)?", cell) for cell in cells):
        return False
    years = 1970 + dates[spread(len(dates), len(cells))].astype("M8[D]").astype(float) / 365.2425
    return np.allclose([float(cell.replace(",", ".")) for cell in cells], years, rtol=0, atol=0.1)


def key_of_listing(table: SourceTable, dated: list[int], subject: Subject) -> int | None:
    """The column of names in a list that does not head it, or None if they run across the top."""
    last, rows = len(table.columns) - 1, len(table.lines)
    possible = [
        j
        for j in range(last)
        if j not in dated and not subject.heads_values(table.heading(j))
        if holds_labels(table, j) and not vary_as_values(table, j)
    ]
    numbering = [
        j for j in possible if table.sample(j, 1) in (["0"], ["1"]) and steps(table, j) <= {1}
    ]
    possible = [j for j in possible if j not in numbering] or possible
    if not possible:
        return None
    fields = [table.heading(j) for j in range(possible[0] + 1, last + 1)]
    across = rows == 1 and (len(fields) > 1 or possible[0] in numbering)
    return None if across and not any(map(subject.heads_values, fields)) else possible[0]


def _holds_numbers(table: SourceTable, position: int) -> bool:
    column = table.columns[position]
    if isinstance(column, np.ndarray):
        return not np.isnan(column).all()
    if all(map(is_number, texts(column[-2:]))):
        return True
    cells = _some_cells(table, position)
    cells = [cell for cell in cells if not re.fullmatch(LETTER_CODE, cell)]
    # Figures that are all mistyped alike are still meant as numbers, and must be refused.
    meant = (is_number(c) or re.fullmatch(r"[-+]?\d+[.,]\d+ ?\D{1,4}|-?inf", c) for c in cells)
    return 3 * sum(map(bool, meant)) >= len(cells) > 0


def holds_labels(table: SourceTable, position: int) -> bool:
    return bool(_some_cells(table, position))


def _some_cells(table: SourceTable, position: int) -> list[str]:
    """Distinct cells that are not missing. Only a sparse column is searched whole."""
    column = table.columns[position]
    for part in (column.take(spread(len(column), SAMPLE)), column):
        cells = [cell for cell in distinct(part)[1][:300] if not is_missing(cell)]
        if len(cells) > 10 or len(column) <= SAMPLE:
            break
    return cells


def _whole_numbers(table: SourceTable, position: int) -> bool:
    return all(cell.removesuffix(".0").isdecimal() for cell in table.sample(position, 50))


def steps(table: SourceTable, position: int) -> set[float]:
    """The differences between one row and the next."""
    numbers = pd.to_numeric(texts(table.columns[position][:1000]), errors="coerce")
    return set(np.diff(numbers))


def _counts_rows(table: SourceTable, position: int, dated: list[int]) -> bool:
    """Whether a column numbers the rows, or the months or weeks, and so is no asset."""
    heading = table.heading(position)
    if is_date_heading(heading):
        return _whole_numbers(table, position)
    leads = position <= table.indexed + 1
    if not (leads or position == len(table.columns) - 1) or not _whole_numbers(table, position):
        return False
    if table.header and leads and re.fullmatch(r"|unnamed\d+", word(heading)):
        return True
    by_ones = steps(table, position) in ({1}, {-1})
    from_start = min(map(float, table.sample(position, 2))) <= 1
    if COUNTER_HEADING.fullmatch(word(heading)):
        # An index of prices may be headed "Index" too, but does not count up from one.
        return by_ones or (from_start and min(steps(table, position), default=0) > 0)
    enough = len(table.lines) >= (12 if heading else 3)
    return by_ones and enough and (from_start or position < min(dated, default=0))


def _key_beside_dates(table: SourceTable, dates: np.ndarray, roles: Roles) -> int | None:
    named = headed_as_assets(table)
    stamps = dates.view(np.int64)  # integers are compared much faster
    known = stamps[~np.isnat(dates)]
    if len(pd.unique(known)) >= 0.9 * len(known):
        return next((j for j in named if _names_successive_assets(table, j, roles)), None)
    codes = [j for j in roles.values if len(roles.values) <= 3 and _whole_numbers(table, j)]
    # A few whole dates show whether a column tells a date's rows apart, as a sector does not.
    rows = np.flatnonzero(np.isin(stamps, known[spread(len(known), 8)]))
    several_dates = len(pd.unique(stamps[rows])) > 1
    fallback = None
    for position in named + roles.labels + codes:
        names, cells = distinct(table.columns[position].take(rows))
        numbering = several_dates and len(cells) == len(rows) and position not in roles.labels
        if len(cells) == 1 or numbering:
            continue
        if pd.MultiIndex.from_arrays([stamps[rows], names]).duplicated().mean() < 0.1:
            return position
        if fallback is None and position not in codes:
            fallback = position
    return fallback


def _names_successive_assets(table: SourceTable, position: int, roles: Roles) -> bool:
    """Whether a table is long although its dates seldom repeat, as with a single asset."""
    count = len(distinct(table.columns[position])[1])
    if count > 1 and (position not in roles.labels or 2 * count > len(table.lines)):
        return False
    others = [name for j in roles.values if j != position for name in table.headings(j)]
    return len(others) == 1 or any(kind_hint(name, []) for name in others)


def _key_of_forecasts(table: SourceTable, roles: Roles) -> int | None:
    """The column of names, where undated forecasts come one to a row."""
    codes = [j for j in roles.counters if not {"0", "1"} & set(table.sample(j, 2))]
    if table.header and not table.heading(0) and 0 in roles.values:
        codes.append(0)
    for position in headed_as_assets(table) + roles.labels + codes:
        fields = [word(table.heading(j)) for j in roles.values if j != position]
        if len(fields) == 1 or set(fields) & set(FORECASTS):
            return position
    return None
