"""The readers: each is the steps of this package in order."""

import os
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from diffxi.data import datasets
from diffxi.data.reader import convert, kinds, periods
from diffxi.data.reader.containers import Sheet, open_sheets
from diffxi.data.reader.matrix import square_matrix
from diffxi.data.reader.model import Panel
from diffxi.data.reader.request import Request, plain
from diffxi.data.reader.shapes import lay_out
from diffxi.data.reader.tables import choose_table

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray"

_KIND_NAMES = {"gross": "gross returns", "log": "log returns"}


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
    if isinstance(path, pd.DataFrame) and kind in (None, "fractions") and _is_result(path):
        if all(option is None for option in options):
            return path.copy()
        request.kind = "fractions"
    with np.errstate(over="ignore", invalid="ignore"):
        panel, kind = _read_panel(path, request)
        given = periods.infer_frequency(panel)
        per_year = _remembered_periods(path, given) or given.per_year
        if kind is None:
            usual = per_year if frequency else periods_per_year or per_year
            kind = kinds.infer_kind(panel, usual, not _is_path(path), request)
            if panel.hint == "log" and kind in ("fractions", "percent"):
                raise request.refusal(
                    "its headings speak of log returns. Say what the values are with "
                    f"{request.option('kind', 'log', kind)}."
                )
        prices = kind == "prices"
        panel = periods.without_closed_days(panel, given, prices)
        periods.warn_of_gaps(panel, given, prices, request)
        if prices:
            convert.check_prices(panel, request)
        else:
            panel = convert.to_returns(panel, kind, request)
        pace = given.name
        if frequency not in (None, given.name):
            panel = periods.coarsen(panel, given, prices, request)
            pace = f"{given.name} compounded to {frequency}"
            per_year = periods.FREQUENCIES[str(frequency)].per_year
        if prices:
            panel = convert.to_returns(panel, kind, request)
    panel = periods.without_empty_ends(periods.within_range(panel, request))
    panel = convert.without_empty_assets(panel, request)
    if not len(panel.values):
        raise request.refusal(
            f"read as {kind}, it has too few rows for a single return. Give more rows, "
            f"or check {request.option('kind')} and {request.option('frequency')}."
        )
    return _result(panel, pace, periods_per_year or per_year, kind, request)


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
    if isinstance(path, pd.DataFrame) and kind in (None, "fractions") and _is_result(path):
        return path.copy()
    panel, kind = _read_panel(path, request)
    kind = kind or kinds.infer_estimates_kind(panel, request)
    given = periods.infer_frequency(panel)
    panel = convert.to_returns(panel, kind, request)
    return _result(panel, given.name, given.per_year, kind, request)


def read_matrix(path: Source) -> pd.DataFrame:
    """A square matrix with assets' names on both sides, its columns ordered as its rows."""
    # As for estimates, no option chooses among its assets or tables.
    request = Request(_source_name(path), estimates=True)
    matrix = square_matrix(_sheets(path, request), request)
    request.report(plain(f"{request.source}: a matrix of {_count(len(matrix), 'asset')}"))
    return matrix


def _read_panel(source: Source, request: Request) -> tuple[Panel, str | None]:
    """The numbers as written, oldest first, and their kind if it is known already."""
    data_set = datasets.find(os.fsdecode(source)) if _is_path(source) else None
    sheets = _sheets(data_set.fetch() if data_set else source, request)
    table, field = choose_table(sheets, request)
    default_name = Path(request.source.removesuffix(".gz")).stem if _is_path(source) else "asset_1"
    panel = lay_out(table, default_name, field, request)
    if data_set and data_set.first_month:
        months = pd.date_range(data_set.first_month, periods=len(panel.values), freq="ME")
        panel = replace(panel, dates=pd.DatetimeIndex(months.to_numpy(), name="date"))
    if data_set:
        panel = replace(panel, hint=data_set.unit)
    panel = convert.blank_missing_codes(panel, request)
    panel = convert.without_empty_assets(periods.oldest_first(panel, request), request)
    return convert.apply_percent_signs(panel, request)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _source_name(source: Any) -> str:
    if _is_path(source):
        return os.fsdecode(source)
    return (
        f"the {type(source).__name__ if isinstance(source, pd.DataFrame | pd.Series) else 'array'}"
    )


def _sheets(source: Any, request: Request) -> list[Sheet]:
    if _is_path(source):
        return open_sheets(Path(os.path.expanduser(source)), request)  # noqa: PTH111
    if isinstance(source, pd.DataFrame):
        return [("", source)]
    if isinstance(source, pd.Series):
        by_asset = request.estimates and source.index.nlevels == 1
        if by_asset and not isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex):
            return [("", pd.DataFrame([source.to_numpy()], columns=source.index))]
        return [("", source.to_frame("asset_1" if source.name is None else source.name))]
    try:
        array = np.asanyarray(source)
        if array.ndim not in (1, 2):
            raise ValueError(f"it has {array.ndim} dimensions")
        frame = pd.DataFrame(array[None] if request.estimates and array.ndim == 1 else array)
    except (ValueError, TypeError, RuntimeError) as error:
        raise request.refusal(
            f"this is not a table ({error}). Give a path, a DataFrame or an array of dates × assets."
        ) from None
    if array.dtype.names is None:
        frame.columns = [f"asset_{number}" for number in range(1, frame.shape[1] + 1)]
    return [("", frame)]


def _remembered_periods(source: Source, given: periods.Frequency) -> float | None:
    """The year of an earlier result, unless its rows have been thinned out since."""
    earlier = source.attrs.get("periods_per_year") if isinstance(source, pd.DataFrame) else None
    if not isinstance(earlier, int | float) or not 0 < earlier < np.inf:
        return None
    return earlier if given.per_year is None or 0.6 < earlier / given.per_year < 1.6 else None


def _checksum(frame: pd.DataFrame) -> int:
    labels = repr((frame.columns.tolist(), frame.index.dtype, frame.index.name)).encode()
    checksum = zlib.crc32(frame.index.to_numpy().tobytes(), zlib.crc32(labels))
    return zlib.crc32(np.ascontiguousarray(frame.to_numpy().T), checksum)


def _is_result(frame: pd.DataFrame) -> bool:
    """Whether a frame is an unchanged result. Its attrs alone would survive `frame * 100`."""
    if "checksum" not in frame.attrs or (frame.dtypes != np.float64).any():
        return False
    return frame.attrs["checksum"] == _checksum(frame)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _result(
    panel: Panel, pace: str, per_year: float | None, kind: str, request: Request
) -> pd.DataFrame:
    rows, columns = panel.values.shape
    facts = [f"{_count(rows, 'row')} × {_count(columns, 'asset')}"]
    if panel.dates is not None:
        facts.append(f"{panel.when(0)} to {panel.when(-1)}")
    facts.append(pace + (f" ({per_year:g} a year)" if per_year else ""))
    facts.append(
        f"read as {_KIND_NAMES.get(kind, kind)}" + f" from {panel.field}" * bool(panel.field)
    )
    if missing := int(np.isnan(panel.values).sum()):
        facts.append(_count(missing, "missing value"))
    summary = plain(f"{request.source}: {', '.join(facts)}")
    frame = pd.DataFrame(panel.values, index=panel.dates, columns=panel.assets, copy=False)
    frame.attrs = {
        "periods_per_year": None if per_year is None else float(per_year),
        "summary": summary,
        "checksum": _checksum(frame),
    }
    request.report(summary)
    return frame
