"""Lay a table out as dates × assets, whether it is wide or long."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi import limits
from diffxi.data.reader.cells import is_missing, word
from diffxi.data.reader.dates import (
    find_date_columns,
    join_date_parts,
    read_dates,
    refuse_unread_dates,
)
from diffxi.data.reader.headings import choose_field, kind_hint, name_columns, select_assets
from diffxi.data.reader.model import Panel, Table, distinct, texts
from diffxi.data.reader.numbers import read_numbers
from diffxi.data.reader.request import Request, shown
from diffxi.data.reader.roles import Roles, assign_roles, steps
from diffxi.data.reader.vocabulary import SIGNED_PRICES, is_date_heading
from diffxi.errors import quoted


def lay_out(table: Table, lone_asset: str, field: str | None, request: Request) -> Panel:
    """`lone_asset` names the asset of a table whose columns are fields, such as Open and Close."""
    table = join_date_parts(table)
    dated = find_date_columns(table)
    if not dated:
        refuse_unread_dates(table, request)
    dates = read_dates(table.columns[dated[0]], table.numbers, request) if dated else None
    roles = assign_roles(table, dated, dates, request.estimates)
    if not roles.values:
        raise request.refusal("it has no column of numbers. Give a column for each asset.")
    if roles.key is not None:
        panel = _from_long(table, dates, roles.key, roles.values, field, request)
    else:
        _account_for_the_rest(table, roles, request)
        panel = _from_wide(table, dated, dates, roles.values, lone_asset, field, request)
        if not dated and roles.counters:
            panel = _in_counted_order(panel, table, roles.counters[-1], request)
    if word(panel.field) in SIGNED_PRICES:
        panel.values = np.where(panel.values == 0, np.nan, np.abs(panel.values))
    return panel


def _account_for_the_rest(table: Table, roles: Roles, request: Request) -> None:
    """Nothing that may be an asset is left out unsaid."""
    row_labels = [] if roles.dated else [j for j in roles.labels[:1] if j < roles.values[-1]]
    if not roles.dated and roles.labels and len(roles.values) <= 2:
        codes, cells = distinct(table.columns[roles.labels[0]])
        if 1 < len(cells) <= len(codes) / 2:
            raise request.refusal(
                f"the labels {quoted(cells, 3)} repeat, as in a table with a row for each asset "
                "and date, but no column holds dates. Add one, written as YYYY-MM-DD."
            )
    used = {*roles.dated, *roles.values, *row_labels}
    names = [table.heading(j) for j in range(table.indexed, len(table.columns)) if j not in used]
    if any(names) and request.assets is None:
        request.warn(f"left out columns that hold no values: {quoted(filter(None, names))}.")


def _in_counted_order(panel: Panel, table: Table, counter: int, request: Request) -> Panel:
    """Undated rows whose periods count down come newest first. Row numbers prove nothing."""
    if steps(table, counter) != {-1}:
        return panel
    if is_date_heading(table.heading(counter)):
        return panel.rows(slice(None, None, -1))
    request.warn("its row numbers count down, but the top row was taken as the oldest.")
    return panel


def _from_wide(
    table: Table,
    dated: list[int],
    dates: np.ndarray | None,
    values: list[int],
    lone_asset: str,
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
    places, field = name_columns(header or [[""] * len(values)], lone_asset, wanted, request)
    assets = select_assets(list(places), request)
    request.require_within(len(assets), limits.MAX_ASSETS, "assets")
    positions = [values[places[asset]] for asset in assets]
    columns = [table.columns[j] for j in positions]
    numbers, marked = read_numbers(table, columns, lambda _, j: assets[j], request)
    hint = kind_hint(field, [table.title, *(name for row in header for name in row[:50])])
    panel = Panel(numbers, assets, None, table.numbers, marked, hint, field, table.top)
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
    fields = [table.heading(j) or f"column {j + 1}" for j in values]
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
