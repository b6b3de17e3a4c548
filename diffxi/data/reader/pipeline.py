"""The readers. Each runs these steps in order:

containers, text   a file or an object in memory -> sheets of cells
blocks, tables     sheets -> one table, without its titles and notes
shapes             a wide or long table -> dates × assets (with dates, roles, headings, numbers)
periods            rows in order of time, and their frequency
kinds, convert     fractions, percent, gross returns or prices -> simple returns
result             the frame, and one line that says what was understood
"""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from diffxi.data import datasets
from diffxi.data.reader import convert, kinds, periods, result
from diffxi.data.reader.containers import open_sheets
from diffxi.data.reader.matrix import square_matrix
from diffxi.data.reader.model import Panel
from diffxi.data.reader.request import Request, counted
from diffxi.data.reader.shapes import lay_out
from diffxi.data.reader.tables import choose_table
from diffxi.errors import printable

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray"


@np.errstate(all="ignore")  # impossible values are refused by name instead
def read_returns(
    path: Source,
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
) -> pd.DataFrame:
    """Simple returns as fractions: dates × assets, oldest first, NaN where missing.

    Args:
        path: A file, a named data set, a DataFrame, a Series or an array.
        kind: fractions, percent, gross, prices or log. Inferred if absent, except for log.
        table: The table, sheet or zip member, by name or number from 1, or a field such as Close.
        assets: The names to keep, in this order: a list, or one string with commas.
        start, end: The first and last year, month or day to keep.
        frequency: weekly, monthly, quarterly or yearly, to compound to.
        periods_per_year: Of the result, in place of what its dates imply.
        date_order: day-first or month-first.
        decimal: point or comma.

    Returns:
        A float64 frame with a DatetimeIndex named "date", or a RangeIndex if undated.
        `attrs["periods_per_year"]` is a float or None; `attrs["summary"]` says what was understood.

    Raises:
        DataError: The input cannot be read safely. The message gives the place and the remedy.
    """
    options = (table, assets, start, end, frequency, periods_per_year, date_order, decimal)
    request = Request(_source_name(path), False, kind, *options)
    if isinstance(path, pd.DataFrame) and kind in (None, "fractions") and result.is_unchanged(path):
        if all(option is None for option in options):
            return result.copy_of(path)
        request.kind = "fractions"
    panel, kind = _read_panel(path, request)
    given = result.with_remembered_year(periods.infer_frequency(panel), path)
    kind = kind or kinds.infer_kind(panel, given, request)
    if kind == "log":
        panel = kinds.logs_as_fractions(panel, given, request)
    panel, final = _simple_returns(panel, given, kind, request)
    panel = periods.without_empty_ends(periods.within_range(panel, request))
    panel = convert.without_empty_assets(panel, request)
    if not len(panel.values):
        raise request.refusal(
            f"read as {kind}, it has too few rows for a single return. Give more rows, "
            f"or check {request.option('kind')} and {request.option('frequency')}."
        )
    return result.as_frame(panel, final, kind, request)


@np.errstate(all="ignore")
def read_estimates(
    path: Source,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Forecasts of returns as fractions: dates × assets, in the form that `read_returns` gives.

    `kind` is fractions or percent; if absent, fractions unless marked with % or plainly percent.
    One value for each asset (a Series, a vector, or a column beside the names) is a single row.
    """
    request = Request(_source_name(path), True, kind, date_order=date_order, decimal=decimal)
    if isinstance(path, pd.DataFrame) and kind in (None, "fractions") and result.is_unchanged(path):
        return result.copy_of(path)
    panel, kind = _read_panel(path, request)
    kind = kind or kinds.infer_estimates_kind(panel, request)
    panel = convert.to_returns(panel, kind, request)
    return result.as_frame(panel, periods.infer_frequency(panel), kind, request)


def read_matrix(path: Source) -> pd.DataFrame:
    """A square matrix with assets' names on both sides, its columns ordered as its rows."""
    # As for estimates, no option chooses among its assets or tables.
    request = Request(_source_name(path), estimates=True)
    matrix = square_matrix(open_sheets(path, request), request)
    request.report(printable(f"{request.source}: a matrix of {counted(len(matrix), 'asset')}"))
    return matrix


def _read_panel(source: Source, request: Request) -> tuple[Panel, str | None]:
    """The numbers as written, oldest first, and their kind if it is known already."""
    is_path = isinstance(source, str | os.PathLike)
    data_set = datasets.find(request.source) if is_path else None
    sheets = open_sheets(data_set.fetch() if data_set else source, request)
    table, field = choose_table(sheets, request)
    lone_asset = Path(request.source.removesuffix(".gz")).stem if is_path else "asset_1"
    panel = lay_out(table, lone_asset, field, request)
    if data_set:
        panel = _as_published(panel, data_set)
    panel = convert.blank_missing_codes(panel, request)
    panel = periods.one_row_a_period(periods.oldest_first(panel, request), request)
    panel = convert.without_empty_assets(panel, request)
    return convert.apply_percent_signs(panel, request)


def _as_published(panel: Panel, data_set: datasets.DataSet) -> Panel:
    """Add what the publisher says and the file does not."""
    if data_set.first_month:
        months = pd.date_range(data_set.first_month, periods=len(panel.values), freq="ME")
        panel = replace(panel, dates=pd.DatetimeIndex(months.to_numpy(), name="date"))
    return replace(panel, hint=data_set.unit)


def _simple_returns(
    panel: Panel, given: periods.Frequency, kind: str, request: Request
) -> tuple[Panel, periods.Frequency]:
    prices = kind == "prices"
    panel = periods.without_closed_days(panel, given, prices)
    periods.warn_of_gaps(panel, given, prices, request)
    if not prices:
        return periods.coarsen(convert.to_returns(panel, kind, request), given, prices, request)
    # Prices are thinned before they become returns, so that a missing one loses nothing.
    convert.check_prices(panel, request)
    panel, final = periods.coarsen(panel, given, prices, request)
    return convert.to_returns(panel, kind, request), final


def _source_name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    labelled = isinstance(source, pd.DataFrame | pd.Series)
    return f"the {type(source).__name__}" if labelled else "the array"
