"""What it costs to trade and hold each asset: its price, spread, volume and borrowing fee."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import headed
from diffxi.data.desk.values import (
    by_asset,
    dated_as_asked,
    is_in_percent,
    on_last_date,
    values_of,
    where_percent,
)
from diffxi.data.reader.cells import word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.fields import find_field
from diffxi.data.reader.pipeline import TableSource, open_layout, stem
from diffxi.data.reader.request import ReadRequest, Subject, counted, shown
from diffxi.data.reader.vocabulary import PRICES

_OF_COSTS = Subject(
    "cost-bps", (), ["bps", "percent", "fractions"], roles=["cost"], listed=True, market_wide=True
)
_OF_PRICES = Subject(
    "prices", PRICES, roles=["price"], listed=True, snapshot=True, market_wide=True
)
_OF_FEES = replace(_OF_COSTS, name="borrow-bps")
_DEAREST_TRADE, _DEAREST_FEE = 5000, 100_000  # basis points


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
        source: Assets and costs, in basis points unless they or their heading say %.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"cost-bps.kind": "fractions"}`.
        by_date: Whether a table by date is read whole. Otherwise its last date is.

    Returns:
        A Series by asset, or with `by_date` and a table that has dates, dates × assets.
    """
    subject = replace(_OF_COSTS, snapshot=not by_date)
    request = ReadRequest.of(source, subject, date_order, decimal, known, read)
    return _in_basis_points(source, request, 0.05, _DEAREST_TRADE)


@np.errstate(all="ignore")
def read_borrow_fees(source: TableSource, *, by_date: bool = False, **options: Any) -> Any:
    """The yearly fee on a short position in each asset, in basis points. As `read_costs`."""
    request = ReadRequest.of(source, replace(_OF_FEES, snapshot=not by_date), **options)
    return _in_basis_points(source, request, 1, _DEAREST_FEE)


def _in_basis_points(source: TableSource, request: ReadRequest, least: float, most: float) -> Any:
    """Figures that are all below `least` look like fractions, and a little above like percent."""
    layout, _ = open_layout(source, request)
    table = dated_as_asked(values_of(layout, "cost", headed(layout, "cost"), request), request)
    if table.field == "value" and (title := layout.table.caption):  # a wide table has no heading
        table = replace(table, field=title)
    heading = word(table.field)
    says_percent = is_in_percent(table, request) and (
        table.marked is not None or "bp" not in heading
    )
    kind = request.kind or ("percent" if says_percent else None)
    if not kind and 0 < (top := np.nanmax(table.values)) < least and "bp" not in heading:
        problem = f"no cost is above {top:g}, so they look like fractions, and not basis points"
        raise request.undecided(problem, "kind", ["fractions", "percent", "bps"])
    # Numbers in memory that have no heading are in the unit that the keyword names.
    is_bare = not stem(source) and re.fullmatch(r"|value|column\d+", heading)
    is_unsaid = not (kind or is_bare or re.search("bp|basis", heading))
    if is_unsaid and 0 < (typical := np.nanmedian(table.values)) < 10 * least:
        problem = (
            f"{shown(table.field)} is typically {typical:g}: percent, or very few basis points"
        )
        raise request.undecided(problem, "kind", ["percent", "bps"])
    table.values = table.values * np.where(
        where_percent(table, kind), 100, 1e4 if kind == "fractions" else 1
    )
    odd = (table.values < 0) | (table.values > most)
    refuse_cells(table, odd, f", but a cost is from 0 to {most:,} basis points", request)
    low, high = np.nanmin(table.values), np.nanmax(table.values)
    request.report(counted(len(table.assets), "asset"), f"{low:g} to {high:g} basis points")
    return by_asset(table, "cost_bps")


@np.errstate(all="ignore")
def read_prices(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    end: pd.Timestamp | None = None,
) -> pd.Series:
    """The price of one share of each asset.

    Args:
        source: A list of assets and prices. Of a table by date, the last date is read.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"prices.price": "Ask"}`.
        end: Of a table by date, the last date up to this is read. `attrs["date"]` has that date.
    """
    request = ReadRequest.of(source, _OF_PRICES, date_order, decimal, known, read, end=end)
    layout, _ = open_layout(source, request)
    usual = find_field(layout.fields, PRICES)
    table = values_of(layout, "price", [usual] if usual else headed(layout, "price"), request)
    table = on_last_date(table, request)
    refuse_cells(table, table.values <= 0, ", but a price must be positive", request)
    request.report(
        f"the prices of {counted(len(table.assets), 'asset')}",
        table.field and f"from {table.field}",
    )
    prices = by_asset(table, "price")
    prices.attrs["date"] = request.last_date
    return prices
