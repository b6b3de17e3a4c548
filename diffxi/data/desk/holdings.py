"""What is held today, from weights, amounts of money, or shares and their prices."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import PositionColumns, find_position_columns
from diffxi.data.desk.valuation import todays, total_of, valued
from diffxi.data.desk.weights import (
    OF_BENCHMARK,
    fixed_or_by_date,
    in_fractions,
    infer_kind,
    is_money,
)
from diffxi.data.reader.cells import CURRENCY, is_missing, word
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.keys import headed_as_assets, is_coded
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.long import LongLayout
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.positions import accounts_in
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.result import Parsed
from diffxi.data.reader.stages import ValueTable, texts
from diffxi.data.reader.vocabulary import CASH_NAME, SAYS_CASH
from diffxi.errors import quoted

_OF_HOLDINGS = replace(
    OF_BENCHMARK,
    name="holdings",
    kinds=(*OF_BENCHMARK.kinds, "shares"),
    snapshot=True,
    additive=True,
)


@dataclass(frozen=True)
class Holdings(Parsed[pd.Series]):
    """Today's weights by asset, as fractions of the portfolio's value.

    Attributes:
        total: The portfolio's value, if the file has amounts of money or shares.
        cash: The name of the row that holds cash, if there is one. It is among the values.
        shares: The number held of each asset but cash, negative if short, if the file counts them.
        prices: Those given, and for other assets the file's own, or None if there are neither.
        date: That of the holdings, if the file has a column of dates.
    """

    total: float | None = None
    cash: str | None = None
    shares: pd.Series | None = None
    prices: pd.Series | None = None
    date: str | None = None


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
    value: float | None = None,
    end: pd.Timestamp | None = None,
) -> Holdings:
    """What is held today. Rows of the same asset add up, and so do rows of cash.

    Args:
        source: A list of assets and weights, amounts or shares, such as a broker's statement. Of a
            table by date, the last date is read.
        kind: fractions, percent, amounts or shares. Inferred from the columns if absent.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"holdings.amount": "Current Value"}`.
        prices: By asset. Shares are valued at these, and otherwise as the file values them.
        value: The portfolio's, in place of the sum of its amounts.
        end: Of a table by date, the last date up to this is read.
    """
    request = ReadRequest.of(
        source, _OF_HOLDINGS, date_order, decimal, known, read, kind=kind, end=end
    )
    layout, _ = open_layout(source, request)
    columns = _settled(layout, find_position_columns(layout, request), prices is not None, request)
    _refuse_blank_positions(layout, columns, request)
    cash_rows, shares, total = _cash_rows(layout, columns, request), None, None
    if field := columns.amount or columns.shares:
        valuation = valued(layout, columns, cash_rows, prices, request)
        total = value or total_of(valuation, bool(cash_rows), request)
        held, shares, prices = valuation.amounts / total, valuation.shares, valuation.prices
        kind = "amounts" if columns.amount else "shares"
    else:
        table = todays(layout, field := str(columns.weight), request)
        kind = request.kind or infer_kind(table, request)
        held = pd.Series(in_fractions(table, kind)[0], table.assets)
    if isinstance(layout, LongLayout):
        _refuse_false_sums(layout, None if total else held, request)
    held, cash = _with_one_cash_row(held, cash_rows, request)
    table = ValueTable(held.to_numpy()[None], list(held.index), None, np.ones(1), field=field)
    parsed = fixed_or_by_date(table, kind, request)
    return Holdings(
        **vars(parsed), total=total, cash=cash, shares=shares, prices=prices, date=request.last_date
    )


@np.errstate(all="ignore")
def held_names(source: TableSource, **options: Any) -> list[str]:
    """The names in a file of holdings, which may be needed before it can be valued."""
    return open_layout(source, ReadRequest.of(source, _OF_HOLDINGS, **options))[0].assets


def _refuse_blank_positions(layout: Layout, columns: PositionColumns, request: ReadRequest) -> None:
    """A position that passed for none would be bought again."""
    fields = [each for each in (columns.amount, columns.weight, columns.shares) if each]
    if isinstance(layout, LongLayout):
        blank = np.all([np.isnan(layout.glance(field)) for field in fields], axis=0)
        cells = np.array(layout.texts(fields[0]), object)
        names = np.array(layout.assets, object)[layout.codes]
        is_position = np.isin(names, list(request.known))
    else:  # in which a blank is a name that is not held
        names = np.array([layout.names[j].asset for j in layout.names], object)
        cells = np.array([texts(layout.table.columns[j][-1:])[0] for j in layout.names], object)
        blank, is_position = np.ones(len(names), bool), np.zeros(len(names), bool)
    # Text that is no number is refused when the column is read.
    is_blank = blank & np.array([is_missing(cell) for cell in cells])
    failed = is_blank & (is_position | np.array([cell.startswith("#") for cell in cells]))
    failed &= ~np.isin(names, list(request.listed_in("skip")))
    if failed.any() and not is_blank.all():
        lacking = list(dict.fromkeys(names[failed]))
        raise request.refusal(
            f"there is no value for {quoted(lacking)}. Fill it in, with 0 for a name that is not "
            f"held, or leave it out with {request.offer('skip', ','.join(lacking))}."
        )


def _settled(
    layout: Layout, columns: PositionColumns, are_priced: bool, request: ReadRequest
) -> PositionColumns:
    """The columns, with the unit of a lone one settled: weights, money or shares."""
    fields = [
        each for each in (columns.amount, columns.weight, columns.shares, columns.unsaid) if each
    ]
    kind = request.kind
    if kind == "shares":
        return PositionColumns(shares=columns.shares or fields[0], price=columns.price)
    if kind in ("fractions", "percent"):
        return PositionColumns(weight=columns.weight or fields[0])
    if kind == "amounts" or "amount" in request.choices:
        return replace(columns, amount=fields[0], weight=columns.weight if columns.amount else None)
    if columns.shares and (columns.amount or not columns.weight or are_priced):
        return columns
    if columns.amount and columns.weight:
        return columns
    table, field = todays(layout, fields[0], replace(request, warnings=[])), fields[0]
    if table.marked is not None or not (
        is_money(columns) or infer_kind(table, request) == "amounts"
    ):
        return PositionColumns(weight=field)
    unnamed = re.fullmatch(r"|value|column \d+|\d", field) is not None
    unsaid = are_priced if unnamed else columns.unsaid and not re.search(CURRENCY, field)
    counts = table.values[0, [not request.is_cash(name) for name in table.assets]]
    # Whole numbers may count shares, and beside a price so may any "Amount".
    by_price = columns.price and (columns.unsaid or word(field) == "amount")
    if by_price and isinstance(layout, LongLayout) and (counts % 1).any():
        implied = layout.glance(field) / layout.glance(str(columns.price))
        by_price = (np.abs(implied - implied.round()) > 0.01).any()  # unless it buys whole shares
    if len(counts) and (by_price or (unsaid and (counts % 1 == 0).all())):
        problem = f"{'its values' if unnamed else shown(field)} may be money or count shares"
        raise request.undecided(problem, "kind", ["amounts", "shares"])
    return PositionColumns(amount=field, price=columns.price)


def _cash_rows(layout: Layout, columns: PositionColumns, request: ReadRequest) -> set[str]:
    """The names of cash, and of what is described as cash and has no price but 1."""
    names = set(filter(request.is_cash, layout.assets))
    if isinstance(layout, LongLayout) and columns.price:
        prices = layout.glance(columns.price)
        unpriced = np.isnan(prices) | (prices == 1)
        if columns.shares:  # a share that lacks its price today may be in a cash account
            unpriced &= (prices == 1) | np.isnan(layout.glance(columns.shares))
        for position in layout.roles.labels:
            cells = texts(layout.table.columns[position])
            rows = (row for row in np.flatnonzero(unpriced) if SAYS_CASH.search(cells[row]))
            names |= {layout.assets[layout.codes[row]] for row in rows}
    return {name for name in names if name not in request.known or CASH_NAME.fullmatch(name)}


def _with_one_cash_row(
    held: pd.Series, cash_rows: set[str], request: ReadRequest
) -> tuple[pd.Series, str | None]:
    """Cash that is one of the known assets keeps its own row."""
    rows = [name for name in held.index if name in cash_rows]
    cash, *others = [name for name in rows if name not in request.known] or rows[:1] or [""]
    if others:
        request.warn(f"added {quoted(others)} to the cash in {shown(cash)}.")
        held = held.rename(dict.fromkeys(others, cash)).groupby(level=0, sort=False).sum()
    return held, cash or None


def _refuse_false_sums(layout: LongLayout, weights: pd.Series | None, request: ReadRequest) -> None:
    """Two companies that share a ticker do not add up, nor do the weights of two accounts."""
    table = layout.table
    if weights is not None and weights.sum() > 1.5 and (accounts := accounts_in(table, layout.key)):
        problem = "it has the weights of several accounts, which do not add up without their values"
        raise request.undecided(problem, "account", accounts)
    for j in (j for j in headed_as_assets(table) if is_coded(table, j)):
        codes = pd.Series(texts(table.columns[j]), pd.Index(layout.assets)[layout.codes])
        counts = codes[~codes.map(is_missing)].groupby(level=0).nunique()
        if (counts > 1).any() and "repeats" not in request.choices:
            raise request.refusal(
                f"rows of {quoted(counts.index[counts > 1])} differ in {shown(table.names[j])}. "
                f"Name the assets by that with {request.offer('asset', table.names[j])}, or add "
                f"them up with {request.offer('repeats', 'add')}."
            )
