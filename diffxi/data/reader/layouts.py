"""Learn whether a table is wide or long. Either way, each of its fields is dates × assets."""

from typing import TypeAlias

from diffxi.data.reader.cells import is_date
from diffxi.data.reader.dates import (
    find_date_columns,
    join_date_parts,
    read_dates,
    refuse_unread_dates,
)
from diffxi.data.reader.long import LongLayout
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.roles import Roles, assign_roles, dates_describe_assets
from diffxi.data.reader.stages import SourceTable, distinct
from diffxi.data.reader.vocabulary import is_date_heading
from diffxi.data.reader.wide import WideLayout
from diffxi.errors import quoted

Layout: TypeAlias = WideLayout | LongLayout


def find_layout(
    table: SourceTable, lone_asset: str, wanted: str | None, request: ReadRequest
) -> Layout:
    """`lone_asset` names the asset of a table whose columns are fields, such as Open and Close.

    `wanted` is the field that the user named, if any.
    """
    table = join_date_parts(table)
    dated, dates = find_date_columns(table), None
    pairs = request.subject.listed and len(table.columns) == 2
    if pairs and not is_date(table.sample(0, 1)[0]) and not is_date_heading(table.heading(0)):
        dated = []  # 200011 is then a share, not a month
    if not dated and not request.subject.listed:
        refuse_unread_dates(table, request)
    elif dated and dates_describe_assets(table, dated[0], request.subject):
        request.warn(f"each asset has one row, so the dates in column {dated[0] + 1} were ignored.")
    elif dated and request.subject.dated:
        dates = read_dates(table.columns[dated[0]], table.lines, request)
    roles = assign_roles(table, dated, dates, request)
    if not roles.values:
        raise request.refusal(f"it has no column of numbers. {request.subject.advice}")
    if roles.key is not None:
        return LongLayout(table, roles, dates, request)
    _account_for_the_rest(table, roles, request)
    return WideLayout.under_header(table, roles, dates, lone_asset, wanted, request)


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
