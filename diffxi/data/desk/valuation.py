"""The value of each position and of the portfolio, from amounts of money, shares and prices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.desk.columns import PositionColumns, half_unit
from diffxi.data.desk.values import on_last_date, tidied
from diffxi.data.desk.weights import (
    MOST_GROSS,
)
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.long import LongLayout
from diffxi.data.reader.periods import one_row_a_period
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import ValueTable
from diffxi.errors import quoted

_MOVED = (
    1.4  # a price that is this factor from the file's may be in another unit, or of another share
)


@dataclass
class Valuation:
    amounts: pd.Series
    shares: pd.Series | None
    prices: pd.Series | None
    unlisted: float = 0.0  # the cash that the file's weights imply, and that has no row


def todays(layout: Layout, field: str, request: ReadRequest) -> ValueTable:
    return on_last_date(one_row_a_period(tidied(layout.read(field), request), request), request)


def valued(
    layout: Layout,
    columns: PositionColumns,
    cash: set[str],
    given: pd.Series | None,
    request: ReadRequest,
) -> Valuation:
    """Shares are valued at the prices `given`, and otherwise as the file values them."""
    rows = _rows(layout, columns, request)
    fresh = pd.Series(np.nan, rows.index) if given is None else given.reindex(rows.index)
    # Amount ÷ shares is in the portfolio's currency, and allows for any multiplier.
    own = (rows.amount / rows.shares).abs().where(rows.shares != 0).fillna(rows.price)
    price = fresh.fillna(own)
    is_cash = rows.index.isin(cash) & (price.isna() | ~rows.index.isin(request.known))
    price = price.mask(is_cash, 1)
    amounts = (rows.shares * fresh).fillna(rows.amount).fillna(rows.shares * price)
    both = amounts.notna() & rows.weight.notna()
    per_weight = np.divide(amounts[both].abs().sum(), rows.weight[both].abs().sum())
    amounts = amounts.fillna(rows.weight * per_weight) if columns.amount else amounts

    def names(chosen: Any) -> list[str]:
        return list(rows.index[chosen].unique())

    if unpriced := names(amounts.isna() & (rows.shares.abs() > 0)):
        raise request.refusal(
            f"{shown(columns.shares)} counts shares, and there is no price for {quoted(unpriced)}. "
            "Give their prices with --prices"
            f"{request.or_leave_out(amounts.notna().sum() > len(unpriced), ','.join(unpriced))}."
        )
    if amounts.isna().all():
        raise request.refusal("every value is missing. Export it again with the values.")
    moved = names((abs(np.log(fresh / own)) > np.log(_MOVED)) & rows.shares.notna())
    if moved and "jumps" not in request.choices:
        raise request.refusal(
            f"the prices given for {quoted(moved)} are far from the file's own, as after a split "
            f"or in another currency. If they are right, use {request.offer('jumps', 'real')}."
        )
    if blank := names(amounts.isna()):
        request.warn(f"left out {quoted(blank)}, for which there is no value.")
    if repeated := names(rows.index.duplicated() & ~is_cash):
        request.warn(f"added up the rows that repeat {quoted(repeated)}.")
    shares = _by_asset(rows.shares.fillna(amounts / price)[~is_cash]).rename("shares")
    prices = price[~is_cash & (price > 0)].groupby(level=0, sort=False).last()
    prices = prices if given is None else given.combine_first(prices)
    unlisted = _unlisted(rows, columns, request)
    return Valuation(
        _by_asset(amounts),
        shares if columns.shares else None,
        prices.rename("price") if len(prices) else None,
        0.0 if cash else unlisted,
    )


def _by_asset(values: pd.Series) -> pd.Series:
    return values.dropna().groupby(level=0, sort=False).sum().rename_axis("asset")


def _rows(layout: Layout, columns: PositionColumns, request: ReadRequest) -> pd.DataFrame:
    """The weight, amount, shares and price in each row, by its asset. Shorts are negative."""
    taken = "amount" if columns.amount else "shares"
    fields = {role: field for role, field in vars(columns).items() if field and role != "unsaid"}
    if isinstance(layout, LongLayout) and layout.dates is None:
        rows = pd.DataFrame({role: layout.glance(field) for role, field in fields.items()})
        rows[taken] = layout.numbers(fields[taken])[0]
        short = layout.shorts | (rows.get("shares", rows[taken]) < 0) | (rows[taken] < 0)
        for role in fields.keys() - {"price"}:
            rows[role] = rows[role].mask(short, -rows[role].abs())
        rows.index = pd.Index(layout.assets)[layout.codes]
    else:
        tables = {role: todays(layout, field, request) for role, field in fields.items()}
        rows = pd.DataFrame({role: pd.Series(t.values[0], t.assets) for role, t in tables.items()})
    if len(infinite := rows.index[np.isinf(rows[taken])]):
        raise request.refusal(f"{quoted(infinite)} is infinite. Correct it.")
    return rows.reindex(columns=["weight", "amount", "shares", "price"])


def _unlisted(rows: pd.DataFrame, columns: PositionColumns, request: ReadRequest) -> float:
    """What the amounts lack of the whole, if the weights beside them do not add up to 1."""
    net, rows = rows.amount.sum(), rows.dropna(subset=["weight", "amount"])
    size = rows.weight.abs().sum()
    weights = rows.weight / (100 if size > MOST_GROSS or "%" in str(columns.weight) else 1)
    if not size or weights.sum() > 1.5:  # each of several accounts has its own whole
        return 0.0
    rounding = half_unit(weights.to_numpy())
    whole = rows.amount.abs().sum() / weights.abs().sum()
    if ((rows.amount / whole - weights).abs() > 0.01 + rounding).any():
        if "amount" in request.choices or request.kind:
            return 0.0
        raise request.refusal(
            f"{shown(columns.weight)} is not in proportion to {shown(columns.amount)}. Say which "
            f"to read with {request.offer('amount', columns.amount)} or "
            f"{request.offer('weight', columns.weight)}."
        )
    return 0.0 if ((rows.amount / net - weights).abs() <= 2 * rounding).all() else whole - net


def total_of(valuation: Valuation, has_cash: bool, request: ReadRequest) -> float:
    amounts = valuation.amounts
    net, gross = float(amounts.sum() + valuation.unlisted), float(amounts.abs().sum())
    is_whole = has_cash or valuation.unlisted
    if net <= 0 or (not is_whole and gross > MOST_GROSS * net):
        raise request.refusal(
            f"its amounts sum to {net:,.0f} on positions of {gross:,.0f}, which cannot be the "
            "portfolio's value. Give that value with --portfolio-value, or the rest of it in a "
            "row called Cash."
        )
    if not is_whole and gross > net * (1 + 1e-9):
        request.warn(
            f"took the sum of its long and short amounts, {net:,.0f}, for the portfolio's value. "
            "If there is cash too, give the whole with --portfolio-value."
        )
    return net
