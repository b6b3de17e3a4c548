"""The steps that the desk's readers share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import one_field
from diffxi.data.reader.cells import word
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.periods import oldest_first
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.totals import find_totals


def tidied(table: ValueTable, request: ReadRequest) -> ValueTable:
    """Oldest first, without empty rows, totals or skipped assets. Undated, it is a single row."""
    table = table.columns(~np.isin(table.assets, list(request.listed_in("skip"))))
    refuse_cells(table, np.isinf(table.values), "", request)
    table = oldest_first(table, request)
    table = table.rows(~np.isnan(table.values).all(axis=1))
    if table.dates is None and len(table.values) > 1:
        raise request.refusal(
            f"it has {len(table.values)} rows of values, but no dates. {request.subject.advice}"
        )
    if table.listed or not request.subject.roles:  # a list's totals went with its rows
        return table
    return table.columns(~find_totals(table.values, table.assets, request))


def without_blanks(table: ValueTable, request: ReadRequest) -> ValueTable:
    """Without the assets that never have a value."""
    if (blank := np.isnan(table.values).all(axis=0)).any():
        request.warn(f"left out {table.names(blank)}, for which there is no value.")
    return table.columns(~blank)


def on_last_date(table: ValueTable, request: ReadRequest) -> ValueTable:
    """A single row, of the assets that have a value in it."""
    if table.dates is not None:
        if request.end is not None and (in_time := table.dates <= request.end).any():
            table = table.rows(in_time)
        request.last_date = table.when(-1)[:10]
    if len(table.values) > 1:
        request.warn(f"took {table.when(-1)}, the last of {len(table.values):,} dates.")
        table = table.columns(~np.isnan(table.values[-1])).rows(slice(-1, None))
    return replace(without_blanks(table, request), dates=None)


def has_percent_signs(table: ValueTable, request: ReadRequest) -> bool:
    """Whether the values are written with %. All but zeros must be, if any is."""
    if table.marked is None:
        return False
    if (bare := ~table.marked & (np.abs(table.values) > 0) & np.isfinite(table.values)).any():
        raise request.refusal(
            f"{table.first(bare)} without the % sign that other values have. Give the unit of "
            f"such values with {request.offer('kind', *request.subject.kinds[:2])}."
        )
    return True


def is_in_percent(table: ValueTable, request: ReadRequest) -> bool:
    heading = word(table.field.replace("%", "pct"))
    return has_percent_signs(table, request) or "percent" in heading or "pct" in heading


def where_percent(table: ValueTable, kind: str | None) -> np.ndarray | bool:
    return kind == "percent" or (table.marked is not None and table.marked)


def dated_as_asked(table: ValueTable, request: ReadRequest) -> ValueTable:
    is_whole = table.dates is not None and not request.subject.snapshot
    return table if is_whole else on_last_date(table, request)


def by_asset(table: ValueTable, name: str) -> Any:
    """A Series by asset, or dates × assets if the table has dates."""
    if table.dates is not None:
        return pd.DataFrame(table.values, table.dates, table.assets)
    return pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name=name)


def values_of(layout: Layout, role: str, said: list[str], request: ReadRequest) -> ValueTable:
    field = one_field(layout, role, said or layout.fields, request)
    return tidied(layout.read(layout.fields[0] if field is None else field), request)
