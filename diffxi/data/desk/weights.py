"""Weights: a benchmark's, a rival strategy's, and those held today."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi.data.desk.values import has_percent_signs, on_last_date, read_values, says_percent
from diffxi.data.reader.cells import word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.fields import find_field
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.periods import infer_spacing, one_row_a_period
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, shown
from diffxi.data.reader.result import Parsed, as_parsed
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import AMOUNTS, CASH_NAME, QUANTITIES, WEIGHTS

_KINDS = ("fractions", "percent", "amounts")
_OF_BENCHMARK = Subject("benchmark", [*WEIGHTS, *AMOUNTS, "value"], _KINDS, listed=True)
_OF_WEIGHTS = Subject("rival", [*WEIGHTS, "value"], _KINDS[:2], listed=True)
_OF_HOLDINGS = replace(_OF_BENCHMARK, name="holdings", snapshot=True, additive=True)
_MOST_GROSS = 5  # times a portfolio's value; past this, weights are not fractions


@dataclass(frozen=True)
class Holdings(Parsed[pd.Series]):
    """Today's weights by asset, as fractions of the portfolio's value.

    Attributes:
        total: The portfolio's value, if the file has amounts of money.
        cash: The name of the row that holds cash, if there is one. It is among the values.
    """

    total: float | None = None
    cash: str | None = None
    shares: pd.Series | None = None
    prices: pd.Series | None = None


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

    Returns:
        Its values are a Series by asset if there are no dates, and else dates × assets.
    """
    request = ReadRequest.of(source, _OF_BENCHMARK, date_order, decimal, known, read, kind=kind)
    kind = request.kind
    table = _read(open_layout(source, request)[0], request)
    net, gross = np.nansum(table.values, axis=1), np.nansum(np.abs(table.values), axis=1)
    typical = float(np.median(net))
    if kind is None and has_percent_signs(table, request):
        kind = "percent"
    elif kind is None and word(table.field) in AMOUNTS:
        kind = "amounts"
    elif kind is None:
        kind = "fractions" if typical < 1.5 else "percent" if 50 < typical < 150 else "amounts"
    whole = {"fractions": 1, "percent": 100}.get(kind, net)
    off = np.abs(net / whole - 1) > 0.01
    # Short positions are believed only in weights that already add up.
    if (odd := (net <= 0) | ((gross > 1.001 * net) & (off | (kind == "amounts")))).any():
        raise request.refusal(
            f"{_sum_on(table, odd)}, and are not all positive, so they are no benchmark. "
            "Give weights that sum to 1 or 100, or market values."
        )
    if off.any():
        request.warn(
            f"{_sum_on(table, off)} ({off.sum()} such in all), and were scaled to sum to 1."
        )
    return _fixed_or_by_date(replace(table, values=table.values / net[:, None]), kind, request)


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
        kind: fractions or percent. Inferred from their size if absent.
        date_order: day-first or month-first.
        decimal: point or comma.

    Returns:
        Its values are a Series by asset if there are no dates, and else dates × assets.
    """
    request = ReadRequest.of(
        source, _OF_WEIGHTS, date_order, decimal, known, read, kind=kind, name=name
    )
    kind = request.kind
    table = _read(open_layout(source, request)[0], request)
    kind = kind or _infer_kind(table, request)
    if kind == "amounts":
        raise request.refusal(
            "its values look like amounts of money. Divide them by the portfolio's value."
        )
    values = table.values / 100 if kind == "percent" else table.values
    return _fixed_or_by_date(replace(table, values=values), kind, request)


@np.errstate(all="ignore")
def read_holdings(
    source: TableSource,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    prices: pd.Series | None = None,
) -> Holdings:
    """What is held today, from weights or amounts of money. Rows of the same asset add up.

    Args:
        source: A list of assets and weights or amounts. Of a table by date, the last date is read.
        kind: fractions, percent or amounts. Inferred from the heading and the sum if absent.
        date_order: day-first or month-first.
        decimal: point or comma.
    """
    request = ReadRequest.of(source, _OF_HOLDINGS, date_order, decimal, known, read, kind=kind)
    kind = request.kind
    layout, _ = open_layout(source, request)
    money = find_field(layout.fields, [*AMOUNTS, "value"])
    table = on_last_date(_read(layout, request, money if kind == "amounts" else None), request)
    kind = kind or _infer_kind(table, request)
    cash = next(filter(CASH_NAME.fullmatch, table.assets), None)
    total = _total(table, cash, request) if kind == "amounts" else None
    table = replace(table, values=table.values / (total or (100 if kind == "percent" else 1)))
    if total is None and money not in (None, table.field) and table.values.any():
        # The weights may leave cash out, so they say what share of the whole the amounts are.
        amounts = on_last_date(_read(layout, request, money), request)
        total = float(np.abs(amounts.values).sum() / np.abs(table.values).sum())
    return Holdings(
        **vars(_fixed_or_by_date(table, kind, request)), total=total, cash=cash, prices=prices
    )


def _read(layout: Layout, request: ReadRequest, field: str | None = None) -> ValueTable:
    table = one_row_a_period(read_values(layout, request, field), request)
    if word(table.field) in QUANTITIES:
        raise request.refusal(
            f"{shown(table.field)} counts shares, whose prices differ. Give a column of weights "
            "headed 'weight', or of market values headed 'amount'."
        )
    return table


def _sum_on(table: ValueTable, rows: np.ndarray) -> str:
    row = int(rows.argmax())
    when = "" if table.dates is None else f" on {table.when(row)}"
    return f"its values sum to {np.nansum(table.values[row]):.4g}{when}"


def _infer_kind(table: ValueTable, request: ReadRequest) -> str:
    """The unit of weights that need not sum to anything."""
    gross = np.nansum(np.abs(table.values), axis=1)
    invested = gross > 0
    net = np.median(np.nansum(table.values, axis=1)[invested]) if invested.any() else 0.0
    size = np.median(gross[invested]) if invested.any() else 0.0
    if has_percent_signs(table, request):
        return "percent"
    if word(table.field) in AMOUNTS or size > 100 * _MOST_GROSS * 2:
        return "amounts"
    if size <= _MOST_GROSS:
        return "fractions"
    if abs(net - 100) < 1 or says_percent(table.field):
        return "percent"
    if size < 4 * _MOST_GROSS:
        raise request.refusal(
            f"its values add up to {size:.3g} in size, which is much for fractions and little for "
            'percent. Write them with % signs, or pass kind="fractions" or kind="percent".'
        )
    money = request.subject is _OF_HOLDINGS and net > 105 and word(table.field) not in WEIGHTS
    kind = "amounts" if money else "percent"
    request.warn(
        f"its values sum to {net:.4g}, and were read as {kind}. If they are not, give fractions."
    )
    return kind


def _total(amounts: ValueTable, cash: str | None, request: ReadRequest) -> float:
    net, gross = float(amounts.values.sum()), float(np.abs(amounts.values).sum())
    if net <= 0 or (cash is None and gross > _MOST_GROSS * net):
        raise request.refusal(
            f"its amounts sum to {net:,.0f} on positions of {gross:,.0f}, which cannot be the "
            "portfolio's value. Give the rest of that value in a row called Cash."
        )
    if cash is None and gross > net * (1 + 1e-9):
        request.warn(
            f"took the sum of its long and short amounts, {net:,.0f}, for the portfolio's value. "
            "If there is cash too, add a row called Cash."
        )
    return net


def _fixed_or_by_date(
    table: ValueTable, kind: str, request: ReadRequest
) -> Parsed[pd.Series | pd.DataFrame]:
    parsed = as_parsed(table, infer_spacing(table), kind, request)
    if table.dates is not None:
        return parsed
    weights = pd.Series(table.values[0], pd.Index(table.assets, name="asset"), name="weight")
    return Parsed(weights, kind, None, parsed.frequency, parsed.summary)
