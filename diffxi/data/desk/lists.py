"""Lists with a row for each asset: sectors, trading costs and bounds."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.values import (
    has_percent_signs,
    on_last_date,
    read_values,
    says_percent,
    without_total,
)
from diffxi.data.reader.cells import is_missing, word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.containers import open_sheets
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.fields import find_field
from diffxi.data.reader.layouts import Layout, find_layout
from diffxi.data.reader.long import LongLayout, row_names
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, counted, shown
from diffxi.data.reader.roles import assign_roles, holds_labels
from diffxi.data.reader.stages import SourceTable, texts
from diffxi.data.reader.tables import choose_table
from diffxi.data.reader.vocabulary import COSTS, LOWER_BOUNDS, PRICES, SECTORS, UPPER_BOUNDS
from diffxi.errors import quoted
from diffxi.limits import SURELY_PERCENT

_OF_SECTORS = Subject("sectors", SECTORS, listed=True, dated=False)
_OF_COSTS = Subject("cost-bps", COSTS, listed=True, snapshot=True)
_OF_BOUNDS = Subject("bounds", LOWER_BOUNDS + UPPER_BOUNDS, listed=True, dated=False)
_OF_PRICES = Subject("prices", PRICES, listed=True, snapshot=True)
_DEAREST = 5000  # basis points


def read_sectors(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    spellings: Iterable[str] = (),
) -> pd.Series:
    """Each asset's sector, as text. An asset whose sector is blank is absent.

    Args:
        source: A list of assets and sectors. Among several columns, one is headed "sector".
        date_order: Accepted as every reader's is. A list of sectors has no use for it.
        decimal: The same.
    """
    request = ReadRequest.of(source, _OF_SECTORS, date_order, decimal, known, read)
    table, _ = choose_table(open_sheets(source, request), request)
    names, sectors = _assets_and_sectors(table, request)
    sectors = _spelled_alike(sectors, spellings, request)
    pairs = pd.DataFrame({"asset": names, "sector": sectors}).drop_duplicates()
    blank = np.array([is_missing(sector) for sector in pairs.sector])
    if blank.all():
        raise request.refusal("every sector is blank. Fill them in.")
    if blank.any():
        request.warn(f"there is no sector for {quoted(pairs.asset[blank])}.")
    found = pairs[~blank].set_index("asset").sector
    if found.index.has_duplicates:
        name = found.index[found.index.duplicated()][0]
        raise request.refusal(f"{shown(name)} is in the sectors {quoted(found[name])}. Keep one.")
    request.report(f"{counted(len(found), 'asset')} in {counted(found.nunique(), 'sector')}")
    return found


def _spelled_alike(sectors: list[str], spellings: Iterable[str], request: ReadRequest) -> list[str]:
    """One spelling, the commonest, for sectors that differ only in case or a full stop."""

    def key(sector: str) -> str:
        return unicodedata.normalize("NFKC", sector).casefold().rstrip(". ")

    usual = {key(sector): sector for sector in spellings}
    spelling = {}
    for sector, _ in Counter(sectors).most_common():
        spelling[sector] = usual.setdefault(key(sector), sector)
        if spelling[sector] != sector:
            request.warn(f"took the sector {shown(sector)} for {shown(spelling[sector])}.")
    return [spelling[sector] for sector in sectors]


def _assets_and_sectors(table: SourceTable, request: ReadRequest) -> tuple[list[str], list[str]]:
    if not table.header and len(table.lines) == 2 < len(table.columns):  # names across the top
        names, sectors = map(list, zip(*map(texts, table.columns), strict=True))
        return names, sectors
    roles = assign_roles(table, [], None, request)
    rest = [j for j in range(len(table.columns)) if j != roles.key and holds_labels(table, j)]
    rest = [j for j in rest if j not in roles.counters] or rest
    headings = [table.heading(j) for j in rest]
    headed = find_field(headings, SECTORS)
    if roles.key is None and len(table.lines) == 1 and all(headings):
        return headings, [texts(table.columns[j])[0] for j in rest]
    if roles.key is None or (headed is None and len(rest) != 1):
        raise request.refusal(
            "it does not say which column holds assets and which their sectors. "
            "Head one 'asset' and the other 'sector'."
        )
    codes, names = row_names(table, roles, request)
    column = table.columns[rest[0 if headed is None else headings.index(headed)]]
    return [names[code] for code in codes], texts(column)


@np.errstate(all="ignore")
def read_costs(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    by_date: bool = False,
) -> Any:
    """The cost of trading each asset, in basis points of the value traded.

    Args:
        source: A list of assets and costs, in basis points unless they or their heading say %.
        date_order: day-first or month-first. Of a table by date, the last date is read.
        decimal: point or comma.
    """
    request = ReadRequest.of(source, _OF_COSTS, date_order, decimal, known, read)
    table = read_values(open_layout(source, request)[0], request)
    table = table if by_date and table.dates is not None else on_last_date(table, request)
    if has_percent_signs(table, request) or says_percent(table.field):
        table.values = 100 * table.values
    elif 0 < np.nanmax(table.values) < 0.05 and "bp" not in word(table.field):
        raise request.refusal(
            f"no cost is above {np.nanmax(table.values):g}, so they look like fractions. Give "
            "basis points, as 10 for 0.1%. If they are, head the column 'cost_bps'."
        )
    odd = (table.values < 0) | (table.values > _DEAREST)
    refuse_cells(table, odd, f", but a cost is from 0 to {_DEAREST:,} basis points", request)
    least, most = np.nanmin(table.values), np.nanmax(table.values)
    request.report(counted(len(table.assets), "asset"), f"{least:g} to {most:g} basis points")
    if table.dates is not None:
        return pd.DataFrame(table.values, table.dates, table.assets)
    return pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name="cost_bps")


@np.errstate(all="ignore")
def read_prices(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> pd.Series:
    """The price of one share of each asset, from a list or the last date of a table."""
    request = ReadRequest.of(source, _OF_PRICES, date_order, decimal, known, read)
    table = on_last_date(read_values(open_layout(source, request)[0], request), request)
    refuse_cells(table, table.values <= 0, ", but a price must be positive", request)
    request.report(f"the prices of {counted(len(table.assets), 'asset')}")
    return pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name="price")


@np.errstate(all="ignore")
def read_bounds(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> pd.DataFrame:
    """Bounds on weights by asset, as fractions.

    Args:
        source: A list of assets with a column "min_weight", a column "max_weight" or both.
            Names alone are a restricted list: both of their bounds are 0.
        date_order: Accepted as every reader's is. A list of bounds has no use for it.
        decimal: point or comma.

    Returns:
        The columns min_weight and max_weight by asset, NaN where the list gives no bound.
    """
    request = ReadRequest.of(source, _OF_BOUNDS, date_order, decimal, known, read)
    table, _ = choose_table(open_sheets(source, request), request)
    roles = assign_roles(table, [], None, request)
    headed = find_field([table.heading(j) for j in range(len(table.columns))], _OF_BOUNDS.fields)
    filled = [j for j in range(len(table.columns)) if holds_labels(table, j)]
    if filled and not headed and (len(filled) == 1 or not roles.values):
        roles.key = filled[-1] if roles.key is None else roles.key
        _, names = row_names(table, roles, request)
        bounds = pd.DataFrame({"min_weight": 0.0, "max_weight": 0.0}, names)
        request.report(f"a restricted list of {counted(len(names), 'asset')}")
        return bounds.rename_axis("asset")
    bounds = _bounds(find_layout(table, "asset_1", None, request), request)
    if len(crossed := bounds.index[bounds.min_weight > bounds.max_weight]):
        raise request.refusal(
            f"the least weight of {quoted(crossed)} is above the most. Correct them."
        )
    request.report(f"bounds on {counted(len(bounds), 'asset')}")
    return bounds.rename_axis("asset")


def _bounds(layout: Layout, request: ReadRequest) -> pd.DataFrame:
    fields = [find_field(layout.fields, words) for words in (LOWER_BOUNDS, UPPER_BOUNDS)]
    if not any(fields) or not isinstance(layout, LongLayout):
        raise request.refusal(
            "it does not say which bounds it holds. "
            "Head its columns 'asset', and 'min_weight' or 'max_weight'."
        )
    if others := [field for field in layout.fields if field not in fields]:
        request.warn(f"left out {quoted(others)}, not headed 'min_weight' or 'max_weight'.")
    bounds = pd.DataFrame(np.nan, layout.assets, ["min_weight", "max_weight"])
    for column, field in zip(bounds, fields, strict=True):
        if field is None:
            continue
        table = without_total(layout.read(field), request)
        if has_percent_signs(table, request) or says_percent(field):
            table.values = table.values / 100
        large = np.isfinite(table.values) & (np.abs(table.values) >= SURELY_PERCENT)
        refuse_cells(table, large, ", but a bound is a fraction, so 0.3 is 30%", request)
        bounds[column] = pd.Series(table.values[0], table.assets)
    return bounds.dropna(how="all")
