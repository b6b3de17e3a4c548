"""Lay a table out as dates × assets, whether it is wide or long."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi import limits
from diffxi.data.reader.cells import LETTER_CODE, is_missing, is_number, word
from diffxi.data.reader.dates import (
    find_date_columns,
    join_date_parts,
    read_dates,
    refuse_unread_dates,
)
from diffxi.data.reader.headings import (
    choose_field,
    kind_hint,
    name_columns,
    select_assets,
)
from diffxi.data.reader.model import Panel, Table, distinct, spread, texts
from diffxi.data.reader.numbers import read_numbers
from diffxi.data.reader.request import Request, shown
from diffxi.data.reader.vocabulary import (
    ASSET_HEADINGS,
    COUNTER_HEADING,
    SIGNED_PRICES,
    is_date_heading,
)
from diffxi.errors import quoted


def lay_out(table: Table, default_name: str, field: str | None, request: Request) -> Panel:
    table = join_date_parts(table)
    dated = find_date_columns(table)
    if not dated:
        refuse_unread_dates(table, request)
    dates = read_dates(table.columns[dated[0]], table.numbers, request) if dated else None
    rest = [j for j in range(len(table.columns)) if j not in dated]
    numeric = [j for j in rest if _holds_numbers(table, j)]
    labels = [j for j in sorted(set(rest) - set(numeric)) if _holds_labels(table, j)]
    key = _asset_column(table, dates, labels, numeric)
    counters = [j for j in numeric if j < table.indexed or _counts_rows(table, j, dated)]
    values = [j for j in numeric if j != key and j not in counters]
    if not values:
        raise request.refusal("it has no column of numbers. Give a column for each asset.")
    if key is not None:
        panel = _from_long(table, dates, key, values, field, request)
    elif dates is None and request.estimates and labels and len(values) == 1:
        panel = _from_long(table, None, labels[0], values, field, request)
    else:
        _account_for_the_rest(table, rest, numeric, labels, dates is None, request)
        panel = _from_wide(table, dated, dates, values, default_name, field, request)
        if dates is None and counters:
            panel = _in_counted_order(panel, table, counters[-1], request)
    if word(panel.field) in SIGNED_PRICES:
        panel.values = np.where(panel.values == 0, np.nan, np.abs(panel.values))
    return panel


def _holds_numbers(table: Table, position: int) -> bool:
    column = table.columns[position]
    if isinstance(column, np.ndarray):
        return not np.isnan(column).all()
    if all(map(is_number, texts(column[-2:]))):
        return True
    cells = [cell for cell in distinct(column)[1][:2000] if not is_missing(cell)]
    cells = [cell for cell in cells if not re.fullmatch(LETTER_CODE, cell)]
    # Figures that are all mistyped alike are still meant as numbers, and must be refused.
    meant = (is_number(c) or re.fullmatch(r"[-+]?\d+[.,]\d+ ?\D{1,4}|-?inf", c) for c in cells)
    return 3 * sum(map(bool, meant)) >= len(cells) > 0


def _holds_labels(table: Table, position: int) -> bool:
    return not all(map(is_missing, distinct(table.columns[position])[1][:100]))


def _whole_numbers(table: Table, position: int) -> bool:
    return all(cell.removesuffix(".0").isdecimal() for cell in table.sample(position, 50))


def _steps(table: Table, position: int) -> np.ndarray:
    return np.diff(pd.to_numeric(texts(table.columns[position][:1000]), errors="coerce"))


def _counts_rows(table: Table, position: int, dated: list[int]) -> bool:
    """Whether a column numbers the rows, or the months or weeks, and so is no asset."""
    heading = "".join(table.headings(position)[-1:])
    if is_date_heading(heading):
        return _whole_numbers(table, position)
    leads = position <= table.indexed + 1
    if not (leads or position == len(table.columns) - 1) or not _whole_numbers(table, position):
        return False
    if table.header and leads and re.fullmatch(r"|unnamed\d+", word(heading)):
        return True
    cells, steps = table.sample(position, 2), _steps(table, position)
    by_ones = len(steps) > 1 and set(steps) in ({1}, {-1})
    from_start = min(map(float, cells)) <= 1
    if COUNTER_HEADING.fullmatch(word(heading)):
        # An index of prices may be headed "Index" too, but does not count up from one.
        return by_ones or (from_start and bool((steps > 0).all()))
    return by_ones and (from_start or position < min(dated, default=0))


def _in_counted_order(panel: Panel, table: Table, counter: int, request: Request) -> Panel:
    """Undated rows whose periods count down come newest first. Row numbers prove nothing."""
    if set(_steps(table, counter)) != {-1}:
        return panel
    if any(map(is_date_heading, table.headings(counter))):
        return panel.rows(slice(None, None, -1))
    request.warn("its row numbers count down, but the top row was taken as the oldest.")
    return panel


def _asset_column(
    table: Table, dates: np.ndarray | None, labels: list[int], numeric: list[int]
) -> int | None:
    """The column that names each row's asset, if the table is long."""
    if dates is None:
        return None
    headed = {word(name): j for j in range(len(table.columns)) for name in table.headings(j)}
    named = [headed[name] for name in ASSET_HEADINGS if name in headed]
    known = dates[~np.isnat(dates)]
    if len(pd.unique(known)) >= 0.9 * len(known):
        return next((j for j in named if _names_one_asset(table, j, numeric)), None)
    codes = [j for j in numeric if len(numeric) <= 3 and _whole_numbers(table, j)]
    # A few whole dates show whether a column tells a date's rows apart, as a sector does not.
    rows = np.flatnonzero(np.isin(dates, known[spread(len(known), 8)]))
    fallback = None
    for position in named + labels + codes:
        names, cells = distinct(table.columns[position].take(rows))
        if len(cells) == 1 or len(cells) == len(rows) > (dates == known[0]).sum():
            continue
        if pd.MultiIndex.from_arrays([dates[rows], names]).duplicated().mean() < 0.1:
            return position
        fallback = position if fallback is None else fallback
    return fallback


def _names_one_asset(table: Table, position: int, numeric: list[int]) -> bool:
    if len(distinct(table.columns[position])[1]) > 1:
        return False
    if position in numeric and not _whole_numbers(table, position):
        return False
    others = [name for j in numeric if j != position for name in table.headings(j)]
    return len(others) == 1 or any(kind_hint(name, []) for name in others)


def _account_for_the_rest(
    table: Table,
    rest: list[int],
    numeric: list[int],
    labels: list[int],
    undated: bool,
    request: Request,
) -> None:
    """Nothing that may be an asset is left out unsaid."""
    if undated and labels:
        codes, cells = distinct(table.columns[labels[0]])
        if 1 < len(cells) <= len(codes) / 2 and len(numeric) <= 2:
            raise request.refusal(
                f"the labels {quoted(cells, 3)} repeat, as in a table with a row for each asset "
                "and date, but no column holds dates. Add one, written as YYYY-MM-DD."
            )
    row_labels = labels[:1] if undated and labels and labels[0] < numeric[-1] else []
    unused = sorted(set(rest) - {*numeric, *row_labels, *range(table.indexed)})
    names = [name for position in unused for name in table.headings(position)[-1:]]
    if names and request.assets is None:
        request.warn(f"left out columns that hold no numbers: {quoted(names)}.")


def _from_wide(
    table: Table,
    dated: list[int],
    dates: np.ndarray | None,
    values: list[int],
    default_name: str,
    wanted: str | None,
    request: Request,
) -> Panel:
    # Where each asset has dates of its own, its name often stands over the dates.
    beside = len(dated) > 1 and all(position + 1 in values for position in dated)
    header = [
        [row[j] or (row[j - 1] if beside and j - 1 in dated else "") for j in values]
        for row in table.header
    ]
    header = [row for row in header if any(row)]
    if header and (nameless := [j for i, j in enumerate(values) if not any(r[i] for r in header)]):
        _check_nameless(table, nameless[-1], len(header), request)
    places, field = name_columns(header or [[""] * len(values)], default_name, wanted, request)
    assets = select_assets(list(places), request)
    request.require_within(len(assets), limits.MAX_ASSETS, "assets")
    positions = [values[places[asset]] for asset in assets]
    columns = [table.columns[j] for j in positions]
    numbers, marked = read_numbers(table, columns, lambda _, j: assets[j], request)
    hint = kind_hint(field, [table.title, *(name for row in header for name in row[:50])])
    panel = Panel(numbers, assets, None, table.numbers, marked, hint, field)
    if dates is None:
        return panel
    if not beside:
        return _with_dates(panel, dates, request)
    own = {j: read_dates(table.columns[j], table.numbers, request) for j in dated}
    nearest = [max((d for d in dated if d < j), default=dated[0]) for j in positions]
    stacked = np.concatenate([own[d] for d in nearest])
    flat = replace(
        panel,
        values=numbers.reshape(-1, 1, order="F"),
        numbers=np.tile(table.numbers, len(assets)),
        marked=None if marked is None else marked.reshape(-1, 1, order="F"),
    )
    return _pivot(flat, stacked, np.repeat(np.arange(len(assets)), len(numbers)), request)


def _check_nameless(table: Table, position: int, header_rows: int, request: Request) -> None:
    if header_rows > 1:
        return
    cells = texts(table.columns[position])
    filled = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    if position == len(table.columns) - 1 or 2 * len(filled) < len(cells):
        raise request.refusal(
            f"{shown(cells[filled[0]])} in row {table.numbers[filled[0]]} stands in column "
            f"{position + 1}, which has no name. Name the column, or remove the extra cell."
        )
    request.warn(f"column {position + 1} has no name, so one was made up.")


def _with_dates(panel: Panel, dates: np.ndarray, request: Request) -> Panel:
    undated = np.isnat(dates)
    if (lost := undated & ~np.isnan(panel.values).all(axis=1)).any():
        raise request.refusal(
            f"row {panel.numbers[lost.argmax()]} has values but no date. Date it or remove it."
        )
    panel = replace(panel, dates=pd.DatetimeIndex(dates, name="date"))
    return panel.rows(~undated) if undated.any() else panel


def _from_long(
    table: Table,
    dates: np.ndarray | None,
    key: int,
    values: list[int],
    wanted: str | None,
    request: Request,
) -> Panel:
    fields = ["".join(table.headings(j)[-1:]) or f"column {j + 1}" for j in values]
    field = choose_field(fields, wanted, request)
    codes, names = distinct(table.columns[key])
    if all(re.fullmatch(r"\d+\.0", name) for name in names):  # codes that passed through floats
        names = [name.removesuffix(".0") for name in names]
    if "" in names:
        row = table.numbers[(codes == names.index("")).argmax()]
        raise request.refusal(f"row {row} names no asset. Name it or remove the row.")
    assets = select_assets(names, request)
    request.require_within(len(assets), limits.MAX_ASSETS, "assets")
    places = pd.Index(assets).get_indexer(pd.Index(names))[codes]
    rows = np.flatnonzero(places >= 0)
    owners = codes[rows]
    column = table.columns[values[fields.index(field)]].take(rows)
    table = replace(table, numbers=table.numbers[rows])
    numbers, marked = read_numbers(table, [column], lambda row, _: names[owners[row]], request)
    flat = Panel(
        numbers, assets, None, table.numbers, marked, kind_hint(field, [table.title]), field
    )
    if dates is None:
        one_date = np.zeros(len(rows), "M8[s]")
        return replace(_pivot(flat, one_date, places[rows], request), dates=None)
    return _pivot(flat, dates[rows], places[rows], request)


def _pivot(flat: Panel, dates: np.ndarray, codes: np.ndarray, request: Request) -> Panel:
    """Spread one column of values, whose assets are `codes`, over dates × assets."""
    codes = codes[~np.isnat(dates)]
    flat = _with_dates(flat, dates, request)
    rows, index = pd.factorize(np.asarray(flat.dates), sort=True)
    shape = (len(index), len(flat.assets))
    request.require_size(*shape)
    source = np.full(shape, -1)
    source[rows, codes] = np.arange(len(rows))
    kept, written = flat.values[source[rows, codes], 0], flat.values[:, 0]
    # CRSP repeats a row for each distribution; only rows that disagree are a problem.
    clashes = (kept != written) & ~(np.isnan(kept) & np.isnan(written))
    if clashes.any():
        at = int(clashes.argmax())
        other = flat.numbers[source[rows[at], codes[at]]]
        when = f" for {flat.when(at)}" if dates.view(np.int64).any() else ""
        raise request.refusal(
            f"{shown(flat.assets[codes[at]])} has two values{when}, in rows {flat.numbers[at]} "
            f"and {other}. Remove one."
        )
    return replace(
        flat,
        values=np.append(written, np.nan)[source],
        dates=pd.DatetimeIndex(index, name="date"),
        numbers=flat.numbers[source.max(axis=1)],
        marked=None if flat.marked is None else np.append(flat.marked, False)[source],
    )
