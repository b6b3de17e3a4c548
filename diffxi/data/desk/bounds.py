"""Bounds on weights, and restricted lists."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import headed, one_field
from diffxi.data.desk.values import is_in_percent, where_percent
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.containers import open_sheets
from diffxi.data.reader.keys import headed_as_assets, known_in
from diffxi.data.reader.layouts import Layout, find_layout, find_roles
from diffxi.data.reader.long import LongLayout, row_names
from diffxi.data.reader.pipeline import TableSource
from diffxi.data.reader.positions import with_role
from diffxi.data.reader.request import ReadRequest, Subject, counted
from diffxi.data.reader.roles import holds_labels
from diffxi.data.reader.stages import SourceTable, texts
from diffxi.data.reader.tables import choose_table
from diffxi.data.reader.vocabulary import asset_rank, is_date_heading
from diffxi.errors import quoted
from diffxi.size_limits import SURELY_PERCENT

_BOUNDS_KINDS = ("fractions", "percent", "restricted")
_OF_BOUNDS = Subject("bounds", (), _BOUNDS_KINDS, roles=["max", "min"], listed=True, snapshot=True)
_COLUMNS = ["min_weight", "max_weight"]
_CODE = re.compile(r"[A-Z0-9@^][A-Z0-9./^=:-]*")


@np.errstate(all="ignore")
def read_bounds(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    by_date: bool = False,
) -> pd.DataFrame:
    """Bounds on weights by asset, as fractions.

    Args:
        source: A list of assets with a column "min_weight", a column "max_weight" or both.
            Names alone, down a column or along a line, are a restricted list: both of their
            bounds are 0. Of a table by date, the last date is read.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"bounds.max": "Limit"}`.
        by_date: Whether a table by date is read whole. A restricted name then counts from its date.

    Returns:
        The columns min_weight and max_weight, NaN where the list gives no bound. The index is the
        assets, or with `by_date` and a table that has dates, (date, asset).
    """
    subject = replace(_OF_BOUNDS, snapshot=not by_date)
    request = ReadRequest.of(source, subject, date_order, decimal, known, read)
    table, _ = choose_table(open_sheets(source, request), request)
    bounded = with_role(table, "min", "max") or request.choices.keys() & {"min", "max"}
    if (not bounded or request.kind == "restricted") and (names := _restricted(table, request)):
        request.report(f"a restricted list of {counted(len(names), 'asset')}")
        dated = _from_their_dates(table, names, request) if by_date else None
        index = pd.Index(names, name="asset") if dated is None else dated
        return pd.DataFrame({"min_weight": 0.0, "max_weight": 0.0}, index)
    bounds = _bounds(find_layout(table, "asset_1", None, request), request)
    assets = bounds.index.get_level_values("asset")
    if len(crossed := assets[bounds.min_weight > bounds.max_weight].unique()):
        raise request.refusal(
            f"the least weight of {quoted(crossed)} is above the most. Correct them."
        )
    request.report(f"bounds on {counted(assets.nunique(), 'asset')}")
    return bounds


def _restricted(table: SourceTable, request: ReadRequest) -> list[str]:
    """The names of a list that has no figures beside them, or else none."""
    filled = [j for j in range(len(table.columns)) if holds_labels(table, j)]
    names = _names_along_lines(table, filled, request)
    if not names:
        # A name stays restricted, whenever it was added.
        undated = replace(request, choices={"date": "none"} | request.choices)
        table, roles, _ = find_roles(table, undated)
        if not filled or (roles.values and len(filled) > 1 and request.kind != "restricted"):
            return []
        names = row_names(table, filled[-1] if roles.key is None else roles.key, request)[1]
    names = [name for cell in names for name in _between_spaces(cell, request)]
    return [name for name in dict.fromkeys(names) if name not in request.listed_in("skip")]


def _from_their_dates(
    table: SourceTable, names: list[str], request: ReadRequest
) -> pd.MultiIndex | None:
    """For a list that dates each name: on each of those dates, the names restricted so far."""
    if not table.header or not any(map(is_date_heading, table.names)):
        return None
    table, roles, dates = find_roles(table, request)
    if dates is None or roles.key is None:
        return None
    codes, cells = row_names(table, roles.key, request)
    added = pd.Series(dates).groupby(np.array(cells, object)[codes]).min().reindex(names)
    if added.isna().any():
        return None
    pairs = [(day, name) for day in np.unique(added) for name in added.index[added <= day]]
    return pd.MultiIndex.from_tuples(pairs, names=["date", "asset"])


def _names_along_lines(table: SourceTable, filled: list[int], request: ReadRequest) -> list[str]:
    """Every cell, unless the columns are a table's, with a name and what is said of it."""
    rows = [*table.header, *zip(*map(texts, table.columns), strict=True)]
    is_headed = bool(table.header) and bool(headed_as_assets(table)) and all(rows[0][:2])
    if len(filled) < 2 or is_headed or "asset" in request.choices:
        return []
    cells = [cell for row in rows for cell in row if cell and asset_rank(cell) is None]
    figures = any(re.fullmatch(r"-?\d*[.,]\d+|\d{1,3} ?%?", cell) for cell in cells)
    known = sum(known_in(table, j, request) > 0 for j in filled)
    alike = len(table.lines) == 1 or all(map(_CODE.fullmatch, cells))
    return cells if known > 1 or (alike and not figures) else []


def _between_spaces(cell: str, request: ReadRequest) -> list[str]:
    words = cell.split()
    several = request.known.intersection(words) and all(map(_CODE.fullmatch, words))
    return words if several and cell not in request.known else [cell]


def _bounds(layout: Layout, request: ReadRequest) -> pd.DataFrame:
    fields = [one_field(layout, role, headed(layout, role), request) for role in ("min", "max")]
    if not isinstance(layout, LongLayout):
        raise request.refusal(f"it does not say which bounds it holds. {request.subject.advice}")
    others = [field for field in layout.fields if field not in fields]
    if not any(fields):
        raise request.refusal(
            f"it does not say which bounds it holds. Use {request.offer('max', *others)}, likewise "
            f"{request.offer('min')}, or {request.offer('kind', 'restricted')} to hold none."
        )
    if others:
        request.warn(f"left out {quoted(others)}, not headed 'min_weight' or 'max_weight'.")
    bounds = {}
    for column, field in zip(_COLUMNS, fields, strict=True):
        if field is None:
            continue
        table = layout.read(field)
        kind = request.kind or ("percent" if is_in_percent(table, request) else None)
        table.values = table.values / np.where(where_percent(table, kind), 100, 1)
        if (large := np.isfinite(table.values) & (np.abs(table.values) >= SURELY_PERCENT)).any():
            raise request.refusal(
                f"{table.first(large)}, but a bound is a fraction, so 0.3 is 30%. "
                f"If they are in percent, use {request.offer('kind', 'percent')}."
            )
        if table.dates is None:
            bounds[column] = pd.Series(table.values[-1], pd.Index(table.assets, name="asset"))
        else:
            index = pd.MultiIndex.from_product([table.dates, table.assets], names=["date", "asset"])
            bounds[column] = pd.Series(table.values.ravel(), index)
    found = pd.DataFrame(bounds).reindex(columns=_COLUMNS)
    # A date whose rows are all blank lifts the bounds of the date before.
    return found if found.index.nlevels > 1 else found.dropna(how="all")
