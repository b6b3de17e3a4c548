"""Learn whether a table is wide or long. Either way, each of its fields is dates × assets."""

import contextlib
from itertools import filterfalse
from typing import TypeAlias

import numpy as np

from diffxi.data.reader import positions
from diffxi.data.reader.cells import is_date, is_missing
from diffxi.data.reader.dates import (
    find_date_columns,
    join_date_parts,
    read_dates,
    refuse_unread_dates,
)
from diffxi.data.reader.keys import date_of_rows, evident_key, headed_as_assets
from diffxi.data.reader.long import LongLayout
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.roles import Roles, assign_roles, key_of_listing
from diffxi.data.reader.sides import with_sides_netted
from diffxi.data.reader.stages import SourceTable, distinct
from diffxi.data.reader.vocabulary import is_date_heading
from diffxi.data.reader.wide import WideLayout
from diffxi.errors import DataError, quoted

Layout: TypeAlias = WideLayout | LongLayout


def find_layout(
    table: SourceTable, lone_asset: str, wanted: str | None, request: ReadRequest
) -> Layout:
    """`lone_asset` names the asset of a table whose columns are fields, such as Open and Close.

    `wanted` is the field that the user named, if any.
    """
    table, roles, dates = find_roles(table, request)
    if not roles.values:
        raise request.refusal(f"it has no column of numbers. {request.subject.advice}")
    if roles.key is not None:
        return LongLayout(table, roles, dates, request)
    _account_for_the_rest(table, roles, request)
    return WideLayout.under_header(table, roles, dates, lone_asset, wanted, request)


def find_roles(
    table: SourceTable, request: ReadRequest
) -> tuple[SourceTable, Roles, np.ndarray | None]:
    """The rows to read, what each column is for, and each row's date."""
    table = join_date_parts(table)
    table = with_sides_netted(table, request)
    key, listed = evident_key(table, request), request.subject.listed
    dated = [j for j in find_date_columns(table) if j != key]
    pairs = listed and len(table.columns) == 2
    if pairs and not is_date_heading(table.heading(0)):
        dated = [j for j in dated if is_date(table.sample(j, 1)[0])]  # 200011 is then a share
    if listed and key is None:
        key = next(iter(headed_as_assets(table)), None)
    if listed and key is None and (not dated or (request.subject.snapshot and min(dated) > 1)):
        key = key_of_listing(table, dated, request.subject)
    if listed and key is not None:
        dated = [j for j in dated if j != key]
        table, dates = _positions(table, key, dated, request)
    elif dated:
        dates = read_dates(table.columns[dated[0]], table.lines, request)
    else:
        dates = None
        if not listed:
            refuse_unread_dates(table, request)
    return table, assign_roles(table, dated, dates, key, request), dates


def _positions(
    table: SourceTable, key: int, dated: list[int], request: ReadRequest
) -> tuple[SourceTable, np.ndarray | None]:
    """A list's rows, and their dates unless it has none or only its last date is wanted."""
    table, unnamed = positions.named_rows(table, key, dated)
    table = positions.asked_rows(table, key, request)
    date = date_of_rows(table, key, dated, request)
    days = set() if date is None else set(filterfalse(is_missing, distinct(table.columns[date])[1]))
    if date is not None and request.subject.snapshot:
        with contextlib.suppress(*[DataError] * (len(days) < 2)):  # one date need not be legible
            table = positions.latest_rows(table, key, date, request) if days else table
        date = None
    if request.subject.roles and (date is None or len(days) == 1):
        table = positions.without_totals(table, key, dated, unnamed, request)
    table = positions.without_unnamed(table, key, unnamed, request)
    return table, None if date is None else read_dates(table.columns[date], table.lines, request)


def _account_for_the_rest(table: SourceTable, roles: Roles, request: ReadRequest) -> None:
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
