"""Forecasts, and the features that tell how good they are."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.reader import convert, periods, result
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.fields import choose_field, read_field
from diffxi.data.reader.kinds import infer_forecasts_kind
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.long import LongLayout, unstacked
from diffxi.data.reader.pipeline import TableSource, in_time_order, open_layout, stem
from diffxi.data.reader.request import OF_FORECASTS, ReadRequest, Subject, counted, shown
from diffxi.data.reader.result import Parsed
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import OUTCOME, RETURNS, field_word
from diffxi.errors import DataError, quoted

_OF_FEATURES = Subject("features", listed=True, market_wide=True)


@dataclass(frozen=True)
class Forecasts(Parsed[pd.DataFrame]):
    """Forecasts as dates × assets, and what came with them.

    Attributes:
        features: The further columns of a long file, as `read_features` gives them, or None.
        heading: Of the forecasts' column in a long file.
    """

    features: pd.DataFrame | None = None
    heading: str = ""


def read_estimates(
    path: TableSource,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    read: Choices | None = None,
) -> pd.DataFrame:
    """Forecasts of returns: dates × assets, in the form that `read_returns` gives.

    Args:
        path: A file, a DataFrame, a Series or an array. One value for each asset is a single row.
        kind: fractions, percent or scores. If absent, fractions unless marked with % or plainly
            percent. Percent becomes fractions, and scores stay as they are written.
        date_order: day-first or month-first.
        decimal: point or comma.
        read: What `--read` settles, as `{"estimates.forecast": "alpha"}`.
    """
    return read_forecasts(path, kind=kind, date_order=date_order, decimal=decimal, read=read).values


@np.errstate(all="ignore")
def read_forecasts(
    source: TableSource,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    trained: tuple[str | None, float | None] = (None, None),
) -> Forecasts:
    """As `read_estimates`, with the unit that was inferred and any further columns as features.

    `trained` is the unit that training read its forecasts in, and their root mean square as
    fractions. These are read in the same unit, unless they are plainly in the other.
    """
    request = ReadRequest.of(source, OF_FORECASTS, date_order, decimal, known, read, kind=kind)
    kind = request.kind
    if (earlier := result.earlier_result(source)) and kind in (None, earlier.kind):
        return Forecasts(**vars(earlier))
    layout, _ = open_layout(source, request)
    table = read_field(layout, choose_field(layout.fields, None, request), request)
    if (kind or trained[0]) == "scores":
        table = replace(in_time_order(_without_codes(table, request), request), kind="scores")
    else:
        table = in_time_order(convert.blank_missing_codes(table, request), request)
        table = convert.apply_percent_signs(table, request)
    kind = (
        table.kind or _as_trained(table, *trained, request) or infer_forecasts_kind(table, request)
    )
    fractions = table.values / 100 if kind == "percent" else table.values
    if kind != "scores":
        convert.warn_of_huge_returns(table, fractions, request)
    features = _further_fields(layout, table.field, request)
    table = replace(table, values=fractions)
    parsed = result.as_parsed(table, periods.infer_spacing(table), kind, request)
    result.stamp(parsed, table)
    return Forecasts(**vars(parsed), features=features, heading=table.field)


@np.errstate(all="ignore")
def read_features(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> pd.DataFrame:
    """Features of each asset on each date, such as a forecast's standard error, in any scale.

    Args:
        source: A long table: date, asset and a column for each feature. A wide table is one
            feature, named after its file. Without dates, each asset has one row.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"features.asset": "ISIN"}`.

    Returns:
        A float64 column for each feature, NaN where missing. The index is (date, asset), oldest
        first, or the assets alone if there are no dates.
    """
    return _columns(source, ReadRequest.of(source, _OF_FEATURES, date_order, decimal, known, read))


@np.errstate(all="ignore")
def read_exposures(source: TableSource, **options: Any) -> pd.DataFrame:
    """Each asset's loading on each factor, such as its beta. As `read_features`."""
    return _columns(
        source, ReadRequest.of(source, replace(_OF_FEATURES, name="exposures"), **options)
    )


@np.errstate(all="ignore")
def read_signals(source: TableSource, **options: Any) -> pd.DataFrame:
    """What may predict each asset's return, in any scale. As `read_features`."""
    return _columns(
        source, ReadRequest.of(source, replace(_OF_FEATURES, name="signals"), **options)
    )


@np.errstate(all="ignore")
def read_xi(source: TableSource, **options: Any) -> pd.DataFrame:
    """ξ by asset, and perhaps by date, in per-period fractions: one column, as `read_features`."""
    request = ReadRequest.of(source, Subject("xi", listed=True), **options)
    table = _columns(source, request)
    table = table[["xi"]] if "xi" in table else table
    if table.shape[1] > 1:
        raise request.refusal(f"any of {quoted(table.columns)} could be ξ. Head that column xi.")
    if (table < 0).any(axis=None):
        raise request.refusal("it has a negative ξ. Each is a variance, so is at least 0.")
    return table


def _columns(source: TableSource, request: ReadRequest) -> pd.DataFrame:
    layout, _ = open_layout(source, request)
    layout = unstacked(layout, request) if isinstance(layout, LongLayout) else layout
    lone = stem(source) or request.subject.name.removesuffix("s")
    fields = [field for field in layout.fields if field not in request.listed_in("skip")]
    tables = {field or lone: _feature(layout, field, request) for field in fields or layout.fields}
    if isinstance(layout, LongLayout) and layout.unread:
        request.warn(f"left out columns that hold no numbers: {quoted(layout.unread)}.")
    features = _stacked(tables, request)
    if features.empty:
        raise request.refusal("every value is missing. Export it again with the values.")
    names = f"the {request.subject.name} {quoted(features.columns)}"
    request.report(counted(len(features), "row"), names)
    return features


def _as_trained(
    table: ValueTable, unit: str | None, size: float | None, request: ReadRequest
) -> str | None:
    if not (unit and size):
        return None
    ratio = float(np.sqrt(np.nanmean(table.values**2))) / size
    # In percent their size is 100 times training's estimates', and in fractions 1.
    if unit == ("percent" if ratio > 10 else "fractions") or not ratio:
        return unit
    request.warn(
        f"training read its forecasts as {unit}, and at that these would be "
        f"{ratio / 100 if unit == 'percent' else ratio:.3g} times their size. Their unit is "
        "inferred afresh; --estimates-kind settles it."
    )
    return None


def _further_fields(layout: Layout, taken: str, request: ReadRequest) -> pd.DataFrame | None:
    tables = {}
    unwanted = {taken, *request.listed_in("skip")}
    for field in (field for field in layout.fields if field not in unwanted):
        if field_word(field) in RETURNS or OUTCOME.fullmatch(field_word(field)):
            request.warn(f"{shown(field)} is no feature, since a return is not known in advance.")
            continue
        try:
            tables[field] = _feature(layout, field, request)
        except DataError as error:  # the forecasts are sound without it
            reason = str(error).removeprefix(f"{request.source}: ")
            request.warn(f"{shown(field)} is no feature: {reason}")
    return _stacked(tables, request) if tables else None


def _feature(layout: Layout, field: str, request: ReadRequest) -> ValueTable:
    table = _without_codes(layout.read(field), request)
    if table.marked is not None:
        table = replace(table, values=np.where(table.marked, table.values / 100, table.values))
    if table.dates is None and len(table.values) > 1:
        raise request.refusal("it has several rows for each asset, but no dates. Date them.")
    return table if np.isnan(table.values).all() else periods.oldest_first(table, request)


def _without_codes(table: ValueTable, request: ReadRequest) -> ValueTable:
    """In an unknown scale, -999 means missing only if it lies far below all else."""
    values = table.values
    void = np.isinf(values)
    if np.fmin.reduce(values, axis=None) <= max(convert.MISSING_CODES):
        coded = np.isin(values.round(4), convert.MISSING_CODES)
        void |= coded & (values < 3 * np.fmin.reduce(values[~coded & ~void], initial=0))
    if not void.any():
        return table
    field = f" in {shown(table.field)}" if table.field else ""
    request.warn(f"{table.first(void)}{field}, taken as missing ({void.sum()} such in all).")
    return replace(table, values=np.where(void, np.nan, values))


def _stacked(tables: dict[str, ValueTable], request: ReadRequest) -> pd.DataFrame:
    """A column for each table, and a row for each date and asset that any has a value for."""
    frames = [pd.DataFrame(each.values, each.dates, each.assets) for each in tables.values()]
    dates, assets = frames[0].axes
    for frame in frames[1:]:
        dates, assets = dates.union(frame.index), assets.union(frame.columns, sort=False)
    request.require_size(len(dates) * len(assets), len(frames))
    columns = [frame.reindex(dates, columns=assets).to_numpy().ravel() for frame in frames]
    held = np.flatnonzero(~np.logical_and.reduce([np.isnan(column) for column in columns]))
    pairs = pd.MultiIndex.from_product([dates, assets], names=["date", "asset"])[held]
    index = pairs if isinstance(dates, pd.DatetimeIndex) else pairs.droplevel("date")
    return pd.DataFrame(
        {name: each[held] for name, each in zip(tables, columns, strict=True)}, index
    )
