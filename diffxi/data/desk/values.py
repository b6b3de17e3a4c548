"""The steps that the desk's readers share."""

from dataclasses import replace

import numpy as np

from diffxi.data.reader.cells import word
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.fields import choose_field
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.periods import oldest_first
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import TOTAL_NAME


def read_values(layout: Layout, request: ReadRequest, field: str | None = None) -> ValueTable:
    """One field, oldest first, without empty rows. Undated, it is a single row."""
    table = layout.read(choose_field(layout.fields, field, request))
    refuse_cells(table, np.isinf(table.values), "", request)
    table = oldest_first(table, request)
    table = table.rows(~np.isnan(table.values).all(axis=1))
    if table.dates is None and len(table.values) > 1:
        raise request.refusal(
            f"it has {len(table.values)} rows of values, but no dates. {request.subject.advice}"
        )
    return without_total(table, request)


def without_total(table: ValueTable, request: ReadRequest) -> ValueTable:
    """TOTAL and SUM are also the names of shares, so a total must be the sum of the rest."""
    for j in (j for j, name in enumerate(table.assets) if TOTAL_NAME.fullmatch(name)):
        values = np.nan_to_num(table.values)
        rest, rounding = values.sum(axis=1) - values[:, j], 0.005 * np.abs(values).max()
        if np.allclose(values[:, j], rest, rtol=0.01, atol=rounding):
            request.warn(f"left out {shown(table.assets[j])}, which is the sum of the rest.")
            return table.columns(np.arange(len(table.assets)) != j)
    return table


def on_last_date(table: ValueTable, request: ReadRequest) -> ValueTable:
    """A single row, of the assets that have a value in it."""
    if len(table.values) > 1:
        request.warn(f"took {table.when(-1)}, the last of {len(table.values):,} dates.")
        table = table.rows(slice(-1, None))
    elif (blank := np.isnan(table.values[0])).any():
        request.warn(f"left out {table.names(blank)}, for which there is no value.")
    return replace(table.columns(~np.isnan(table.values[0])), dates=None)


def has_percent_signs(table: ValueTable, request: ReadRequest) -> bool:
    """Whether the values are written with %. All but zeros must be, if any is."""
    if table.marked is None:
        return False
    if (bare := ~table.marked & (np.abs(table.values) > 0) & np.isfinite(table.values)).any():
        raise request.refusal(
            f"{table.first(bare)} without the % sign that other values have. Add it."
        )
    return True


def says_percent(field: str) -> bool:
    return "%" in field or any(each in word(field) for each in ("percent", "pct"))
