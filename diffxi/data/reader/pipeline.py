"""The reader of returns, and the first steps of every other reader. They run in this order:

containers, text, workbooks   a file or an object in memory -> sheets of cells
regions, listings, tables     sheets -> one table, without its titles and notes
cutting                       that table -> a header and columns
keys, dates, roles, headings  which columns hold the assets, the dates and the values
positions, totals, sides      in a desk's lists, which rows are positions, and which are short
layouts, wide, long           columns -> fields, each dates × assets
fields, numbers               the field to read -> its values
periods, calendars            rows in order of time, on one calendar
kinds, convert, jumps         fractions, percent, gross returns or prices -> simple returns
result                        the frame, and one line that says what was understood
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from diffxi.data import datasets
from diffxi.data.reader import calendars, convert, jumps, kinds, periods, result
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.containers import open_sheets
from diffxi.data.reader.fields import read_best_field
from diffxi.data.reader.layouts import Layout, find_layout
from diffxi.data.reader.matrix import square_matrix
from diffxi.data.reader.request import OF_RETURNS, ReadRequest, Subject, counted
from diffxi.data.reader.result import Parsed
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.tables import choose_table

TableSource: TypeAlias = (
    "str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | Mapping[Any, Any]"
)


def read_returns(
    path: TableSource,
    *,
    kind: str | None = None,
    table: str | int | None = None,
    assets: str | Iterable[object] | None = None,
    start: object = None,
    end: object = None,
    frequency: str | None = None,
    periods_per_year: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    read: Choices | None = None,
) -> pd.DataFrame:
    """Simple returns as fractions: dates × assets, oldest first, NaN where missing.

    Args:
        path: A file, a named data set, a DataFrame, a Series or an array.
        kind: fractions, percent, gross, prices or log. Inferred if absent, except for log.
        table: The table, sheet or zip member, by name or number from 1, or a field such as Close.
        assets: The names to keep, in this order: a list, or one string with commas.
        start: The first year, month or day to keep.
        end: The last year, month or day to keep.
        frequency: weekly, monthly, quarterly or yearly, to compound to.
        periods_per_year: Of the result, in place of what its dates imply.
        date_order: day-first or month-first.
        decimal: point or comma.
        read: What `--read` settles, as `{"returns.asset": "TICKER"}`.

    Returns:
        A float64 frame with a DatetimeIndex named "date", or a RangeIndex if undated.
        `attrs["periods_per_year"]` is a float or None; `attrs["summary"]` says what was understood.

    Raises:
        DataError: The input cannot be read safely. The message gives the place and the remedy.
    """
    return parse_returns(
        path,
        kind=kind,
        table=table,
        assets=assets,
        start=start,
        end=end,
        frequency=frequency,
        periods_per_year=periods_per_year,
        date_order=date_order,
        decimal=decimal,
        read=read,
    ).values


@np.errstate(all="ignore")  # impossible values are refused by name instead
def parse_returns(
    source: TableSource, *, kind: str | None = None, **options: Any
) -> Parsed[pd.DataFrame]:
    """As `read_returns`, with its options, but also gives the unit and frequency it inferred."""
    request = ReadRequest.of(source, OF_RETURNS, kind=kind, **options)
    options.pop("read", None)
    if request.kind in (None, "fractions") and (earlier := result.earlier_result(source)):
        if all(option is None for option in options.values()):
            return earlier
        request.kind = "fractions"
    table = read_best_field(*open_layout(source, request), request)
    if data_set := _data_set(source):
        table = _as_published(table, data_set)
    table = in_time_order(convert.blank_missing_codes(table, request), request)
    table = convert.apply_percent_signs(table, request)
    given = result.with_remembered_year(periods.infer_spacing(table), source)
    kind = table.kind or kinds.infer_kind(table, given, request)
    if kind == "log":
        table = kinds.logs_as_fractions(table, given, request)
    table, final = simple_returns(table, given, kind, request)
    table = periods.without_empty_ends(periods.within_range(table, request))
    table = convert.without_empty_assets(table, request)
    if not len(table.values):
        shorter = f", or leave out {request.option('frequency')}" if request.frequency else ""
        raise request.refusal(
            f"read as {kind}, it has too few rows for a single return. Give more rows{shorter}."
        )
    convert.warn_of_stale_prices(table, request)
    parsed = result.as_parsed(table, final, kind, request)
    result.stamp(parsed, table)
    parsed.values.attrs["delistings"] = result.delistings(table, source)
    parsed.values.attrs["last_date"] = None if request.frequency else request.last_date
    return parsed


def read_matrix(path: TableSource, *, decimal: str | None = None) -> pd.DataFrame:
    """A square matrix with assets' names on both sides, its columns ordered as its rows.

    Args:
        path: A file or a DataFrame. Every cell must be filled.
        decimal: point or comma.
    """
    request = ReadRequest.of(path, Subject("sigma"), decimal=decimal)
    matrix = square_matrix(open_sheets(path, request), request)
    request.report(f"a matrix of {counted(len(matrix), 'asset')}")
    return matrix


def stem(source: TableSource) -> str:
    """A file's name without its folder and ending, or "" for data in memory."""
    path = os.fsdecode(source) if isinstance(source, str | os.PathLike) else ""
    return Path(path.removesuffix(".gz")).stem


def open_layout(source: TableSource, request: ReadRequest) -> tuple[Layout, str | None]:
    """The source's table, and the field of it that the `table` option names, if it does."""
    data_set = _data_set(source)
    table, field = choose_table(
        open_sheets(data_set.fetch() if data_set else source, request), request
    )
    return find_layout(table, stem(source) or "asset_1", field, request), field


def in_time_order(table: ValueTable, request: ReadRequest) -> ValueTable:
    """One row for each period, oldest first, without the rows and assets that hold nothing."""
    table = periods.one_row_a_period(periods.oldest_first(table, request), request)
    return convert.without_empty_assets(table, request)


def simple_returns(
    table: ValueTable, given: periods.Spacing, kind: str, request: ReadRequest
) -> tuple[ValueTable, periods.Spacing]:
    """Values of a known kind as simple returns, at the frequency that was asked for."""
    prices = kind == "prices"
    table = calendars.without_closed_days(table, given, prices)
    periods.warn_of_gaps(table, given, prices, request)
    if not prices:
        table = convert.to_returns(table, kind, request)
        table, given = calendars.on_common_days(table, given, prices, request)
        return calendars.coarsen(table, given, prices, request)
    # Prices are thinned before they become returns, so that a missing one loses nothing.
    jumps.check_prices(table, request)
    if request.frequency is None:
        table, given = calendars.on_common_days(table, given, prices, request)
    table, final = calendars.coarsen(table, given, prices, request)
    return jumps.returns_of_prices(table, request), final


def _data_set(source: TableSource) -> datasets.DataSet | None:
    return datasets.find(os.fsdecode(source)) if isinstance(source, str | os.PathLike) else None


def _as_published(table: ValueTable, data_set: datasets.DataSet) -> ValueTable:
    """Add what the publisher says and the file does not."""
    if data_set.first_month:
        months = pd.date_range(data_set.first_month, periods=len(table.values), freq="ME")
        table = replace(table, dates=pd.DatetimeIndex(months.to_numpy(), name="date"))
    return replace(table, hint=data_set.unit)
