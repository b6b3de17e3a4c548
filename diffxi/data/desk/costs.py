"""What it costs to trade and hold each asset: its price, spread, volume and borrowing fee."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import headed, one_field
from diffxi.data.desk.values import is_in_percent, on_last_date, tidied, where_percent
from diffxi.data.reader.cells import word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.fields import find_field
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, counted, shown
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import PRICES, role_of

_OF_COSTS = Subject("cost-bps", (), ["bps", "percent", "fractions"], roles=["cost"], listed=True)
_OF_PRICES = Subject("prices", PRICES, roles=["price"], listed=True, snapshot=True)
_OF_FEES = replace(_OF_COSTS, name="borrow-bps")
_OF_VOLUMES = Subject("volumes", ["volume", "adv"], roles=["amount"], listed=True)
_DEAREST_TRADE, _DEAREST_FEE = 5000, 100_000  # basis points
_IN_MONEY = re.compile("dollar|usd|eur|gbp|value|money|amount|notional|turnover")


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


@np.errstate(all="ignore")
def read_volumes(source: TableSource, *, by_date: bool = False, **options: Any) -> Any:
    """The mean value of each asset that is traded in a day, in money. As `read_costs`."""
    request = ReadRequest.of(source, replace(_OF_VOLUMES, snapshot=not by_date), **options)
    layout, _ = open_layout(source, request)
    in_money = [field for field in layout.fields if _IN_MONEY.search(word(field))]
    said = [field for field in in_money or layout.fields if re.search("vol|adv", word(field))]
    table = _dated_as_asked(_values(layout, "volume", said or in_money, request), request)
    are_shares = "share" in word(table.field) or "price" in map(role_of, layout.fields)
    if are_shares and table.field not in in_money and "volume" not in request.choices:
        raise request.refusal(
            f"{shown(table.field)} seems to count shares, and volumes must be in money. Multiply "
            f"them by the price. If they are money, use {request.offer('volume', table.field)}."
        )
    refuse_cells(table, table.values < 0, ", but a volume cannot be negative", request)
    typical = np.nanmedian(table.values)
    request.report(counted(len(table.assets), "asset"), f"typically {typical:,.0f} a day")
    return _by_asset(table, "volume")


def _in_basis_points(source: TableSource, request: ReadRequest, least: float, most: float) -> Any:
    """Figures that are all below `least` look like fractions."""
    layout, _ = open_layout(source, request)
    table = _dated_as_asked(_values(layout, "cost", headed(layout, "cost"), request), request)
    kind = request.kind or ("percent" if is_in_percent(table, request) else None)
    if not kind and 0 < (top := np.nanmax(table.values)) < least and "bp" not in word(table.field):
        problem = f"no cost is above {top:g}, so they look like fractions, and not basis points"
        raise request.undecided(problem, "kind", ["fractions", "percent", "bps"])
    table.values = table.values * np.where(
        where_percent(table, kind), 100, 1e4 if kind == "fractions" else 1
    )
    odd = (table.values < 0) | (table.values > most)
    refuse_cells(table, odd, f", but a cost is from 0 to {most:,} basis points", request)
    low, high = np.nanmin(table.values), np.nanmax(table.values)
    request.report(counted(len(table.assets), "asset"), f"{low:g} to {high:g} basis points")
    return _by_asset(table, "cost_bps")


def _dated_as_asked(table: ValueTable, request: ReadRequest) -> ValueTable:
    is_whole = table.dates is not None and not request.subject.snapshot
    return table if is_whole else on_last_date(table, request)


def _by_asset(table: ValueTable, name: str) -> pd.Series | pd.DataFrame:
    if table.dates is not None:
        return pd.DataFrame(table.values, table.dates, table.assets)
    return pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name=name)


@np.errstate(all="ignore")
def read_prices(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> pd.Series:
    """The price of one share of each asset.

    Args:
        source: A list of assets and prices. Of a table by date, the last date is read.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"prices.price": "Ask"}`.
    """
    request = ReadRequest.of(source, _OF_PRICES, date_order, decimal, known, read)
    layout, _ = open_layout(source, request)
    usual = find_field(layout.fields, PRICES)
    table = _values(layout, "price", [usual] if usual else headed(layout, "price"), request)
    table = on_last_date(table, request)
    refuse_cells(table, table.values <= 0, ", but a price must be positive", request)
    request.report(
        f"the prices of {counted(len(table.assets), 'asset')}",
        table.field and f"from {table.field}",
    )
    return pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name="price")


def _values(layout: Layout, role: str, said: list[str], request: ReadRequest) -> ValueTable:
    field = one_field(layout, role, said or layout.fields, request)
    return tidied(layout.read(layout.fields[0] if field is None else field), request)
