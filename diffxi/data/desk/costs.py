"""What it costs to trade each asset: its price, and the charge for trading it."""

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
from diffxi.data.reader.request import ReadRequest, Subject, counted
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import PRICES

_OF_COSTS = Subject("cost-bps", (), ["bps", "percent", "fractions"], roles=["cost"], listed=True)
_OF_PRICES = Subject("prices", PRICES, roles=["price"], listed=True, snapshot=True)
_DEAREST = 5000  # basis points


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
    layout, _ = open_layout(source, request)
    table = _values(layout, "cost", headed(layout, "cost"), request)
    table = table if by_date and table.dates is not None else on_last_date(table, request)
    kind = request.kind or ("percent" if is_in_percent(table, request) else None)
    if not kind and 0 < (most := np.nanmax(table.values)) < 0.05 and "bp" not in word(table.field):
        problem = f"no cost is above {most:g}, so they look like fractions, and not basis points"
        raise request.undecided(problem, "kind", ["fractions", "percent", "bps"])
    table.values = table.values * np.where(
        where_percent(table, kind), 100, 1e4 if kind == "fractions" else 1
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
