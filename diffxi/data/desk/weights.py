"""The weights of a benchmark and of a rival strategy."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import PositionColumns, find_position_columns, half_unit
from diffxi.data.desk.values import (
    has_percent_signs,
    is_in_percent,
    tidied,
    where_percent,
    without_blanks,
)
from diffxi.data.reader.cells import word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.periods import infer_spacing, one_row_a_period
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, shown
from diffxi.data.reader.result import Parsed, as_parsed
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import role_of
from diffxi.errors import DataError

_KINDS = ("fractions", "percent", "amounts")
OF_BENCHMARK = Subject("benchmark", (), _KINDS, roles=("amount", "weight", "shares"), listed=True)
_OF_RIVAL = replace(OF_BENCHMARK, name="rival")
MOST_GROSS = 5  # times a portfolio's value; past this, weights are not fractions
_MOST_MISSING = 0.1  # of a benchmark, that may be cash, derivatives or rounding
_AS_OF = re.compile(r"(?i)\bas (?:of|at)(?: date)?\W+(\w+\W+\w+\W+\d{2,4})\b")
_ANY_UNIT = re.compile("values?|wert|waarde|valeur|valor|exposure")


@np.errstate(all="ignore")
def read_benchmark(
    source: TableSource,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> Parsed[pd.Series | pd.DataFrame]:
    """A benchmark's weights as fractions that sum to 1, NaN where an asset is not in it.

    Args:
        source: A list of assets and weights, or a wide or long table of them by date.
        kind: fractions, percent or amounts (market values). Inferred from their sum if absent.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"benchmark.asset": "ISIN"}`.

    Returns:
        Its values are a Series by asset if there are no dates, and else dates × assets.
    """
    request = ReadRequest.of(source, OF_BENCHMARK, date_order, decimal, known, read, kind=kind)
    table, kind = _read(layout := open_layout(source, request)[0], request)
    cash = np.array([request.is_cash(name) and name not in request.known for name in table.assets])
    if request.known and cash.any() and not cash.all():
        request.warn(f"left out {table.names(cash)}, since cash has no returns here.")
        table = table.columns(~cash)
    net, gross = np.nansum(table.values, axis=1), np.nansum(np.abs(table.values), axis=1)
    typical = float(np.median(net))
    if kind is None and has_percent_signs(table, request):
        kind = "percent"
    elif kind is None:
        least = 0 if role_of(table.field) == "weight" else 50  # a part of an index, if headed so
        kind = "fractions" if typical < 1.5 else "percent" if least < typical < 150 else "amounts"
    whole = {"fractions": 1, "percent": 100}.get(kind, net)
    off = np.abs(net / whole - 1) > 0.01
    # Short positions are believed only in weights that already add up.
    if (odd := (net <= 0) | ((gross > 1.001 * net) & (off | (kind == "amounts")))).any():
        raise request.refusal(
            f"{_sum_on(table, odd)}, and are not all positive, so they are no benchmark. "
            "Give weights that sum to 1 or 100, or market values."
        )
    if (far := np.abs(net / whole - 1) > _MOST_MISSING).any() and "skip" not in request.choices:
        raise request.refusal(
            f"{_sum_on(table, far)} ({far.sum()} such in all), so some weights seem to be missing "
            f"or wrong. Mend them, or scale them to 1 with {request.offer('kind', 'amounts')}."
        )
    if off.any():
        request.warn(
            f"{_sum_on(table, off)} ({off.sum()} such in all), and were scaled to sum to 1."
        )
    parsed = fixed_or_by_date(replace(table, values=table.values / net[:, None]), kind, request)
    if table.dates is None and (found := _AS_OF.search(layout.table.preamble)):
        parsed.values.attrs["as_of"] = found[1]
    return parsed


@np.errstate(all="ignore")
def read_weights(
    source: TableSource,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    name: str | None = None,
) -> Parsed[pd.Series | pd.DataFrame]:
    """A strategy's weights as fractions, NaN where an asset is not held.

    They may be short and need not sum to 1, so they are never rescaled.

    Args:
        source: A list of assets and weights, or a wide or long table of them by date.
        kind: fractions or percent, inferred from their size if absent. Or amounts, which are
            divided by their sum.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"rival.weight": "Target"}`.
        name: The rival's, which messages use, and by which `read` may single it out.

    Returns:
        Its values are a Series by asset if there are no dates, and else dates × assets.
    """
    request = ReadRequest.of(
        source, _OF_RIVAL, date_order, decimal, known, read, kind=kind, name=name
    )
    table, kind = _read(open_layout(source, request)[0], request)
    kind = kind or infer_kind(table, request)
    if kind != "amounts":
        return fixed_or_by_date(replace(table, values=in_fractions(table, kind)), kind, request)
    if not (request.kind or "amount" in request.choices):
        raise request.refusal(
            "its values look like amounts of money. If they add up to the portfolio's value, use "
            f"{request.offer('kind', 'amounts')}."
        )
    net = np.nansum(table.values, axis=1)
    if (net <= 0).any():
        raise request.refusal(
            f"{_sum_on(table, net <= 0)}, which is no portfolio's value. Give weights."
        )
    return fixed_or_by_date(replace(table, values=table.values / net[:, None]), kind, request)


def _read(layout: Layout, request: ReadRequest) -> tuple[ValueTable, str | None]:
    """The most exact of a file's measures of weight, and its unit if that is settled."""
    columns, kind = find_position_columns(layout, request), request.kind
    by_amount = columns.amount and (kind == "amounts" or "amount" in request.choices)
    if columns.weight and not by_amount:
        table = layout.read(columns.weight)
        if columns.amount and kind is None and request.subject is OF_BENCHMARK:
            table = _unrounded(table, layout, columns.amount, request)
    elif field := columns.amount or columns.unsaid:
        table = layout.read(field)
        kind = kind or ("amounts" if is_money(columns) and table.marked is None else None)
    elif columns.shares and columns.price:
        table, kind = layout.read(columns.shares), "amounts"
        table.values = table.values * np.abs(layout.read(columns.price).values)
    else:
        raise request.refusal(
            f"{shown(columns.shares)} counts shares, whose prices differ. Give a file with "
            "weights, market values or prices."
        )
    table = one_row_a_period(tidied(table, request), request)
    if kind == "fractions":
        table = replace(table, values=in_fractions(table, kind), marked=None)
    return without_blanks(table, request) if len(table.values) == 1 else table, kind


def _unrounded(weights: ValueTable, layout: Layout, field: str, request: ReadRequest) -> ValueTable:
    """The weights worked out again from the amounts, if rounding has moved one by over 1%."""
    try:
        amounts = layout.read(field)
    except DataError:  # the weights are sound without them
        return weights
    written, money = weights.values, amounts.values
    held = ~np.isnan(written)
    if amounts.assets != weights.assets or np.isnan(money[held]).any():
        return weights
    sizes, total = (np.abs(each).sum(axis=1, where=held)[:, None] for each in (written, money))
    rounding = half_unit(written, 0 if sizes.min() > 50 else 2)
    # Rounded weights need not sum to the whole. Those of a part of a fund sum to their own.
    for whole in (np.where(sizes > MOST_GROSS, 100, 1), sizes):
        exact = np.where(held, money * whole / total, np.nan)
        if not (np.abs(exact - written) > 2 * rounding).any():
            break
    else:
        return weights
    if np.allclose(exact, written, rtol=0.01, equal_nan=True):
        return weights
    request.warn(f"{shown(weights.field)} is rounded, so {shown(field)} was used.")
    return replace(weights, values=exact, marked=None if weights.marked is None else held)


def is_money(columns: PositionColumns) -> bool:
    """Whether the amounts are surely money. Weights too may be headed "value"."""
    beside = columns.weight or columns.shares or columns.price
    return columns.amount is not None and bool(
        beside or not _ANY_UNIT.fullmatch(word(columns.amount))
    )


def in_fractions(table: ValueTable, kind: str) -> np.ndarray:
    return table.values / np.where(where_percent(table, kind), 100, 1)


def _sum_on(table: ValueTable, rows: np.ndarray) -> str:
    row = int(rows.argmax())
    when = "" if table.dates is None else f" on {table.when(row)}"
    return f"its values sum to {np.nansum(table.values[row]):.4g}{when}"


def infer_kind(table: ValueTable, request: ReadRequest) -> str:
    """The unit of weights that need not sum to anything."""
    gross = np.nansum(np.abs(table.values), axis=1)
    invested = gross > 0
    net = np.median(np.nansum(table.values, axis=1)[invested]) if invested.any() else 0.0
    size = np.median(gross[invested]) if invested.any() else 0.0
    if has_percent_signs(table, request):
        return "percent"
    if size > 100 * MOST_GROSS * 2:
        return "amounts"
    if size <= MOST_GROSS:
        return "fractions"
    if abs(net - 100) < 1 or is_in_percent(table, request):
        return "percent"
    if size < 4 * MOST_GROSS:
        problem = f"its values add up to {size:.3g} in size: much for fractions, little for percent"
        raise request.undecided(problem, "kind", ["fractions", "percent"])
    money = request.subject.additive and net > 105 and role_of(table.field) != "weight"
    kind, other = ("amounts", "percent") if money else ("percent", "amounts")
    request.warn(
        f"its values sum to {net:.4g}, and were read as {kind}. "
        f"If they are not, use {request.offer('kind', other)}."
    )
    return kind


def fixed_or_by_date(
    table: ValueTable, kind: str, request: ReadRequest
) -> Parsed[pd.Series | pd.DataFrame]:
    parsed = as_parsed(table, infer_spacing(table), kind, request)
    if table.dates is not None:
        return parsed
    weights = pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name="weight")
    return Parsed(weights, kind, None, parsed.frequency, parsed.summary)
