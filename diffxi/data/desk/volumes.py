"""The value of each asset that is traded in a day, in money."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from diffxi.data.desk.columns import headed
from diffxi.data.desk.values import by_asset, dated_as_asked, values_of
from diffxi.data.reader.cells import CURRENCY, word
from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.long import LongLayout
from diffxi.data.reader.pipeline import TableSource, open_layout
from diffxi.data.reader.request import ReadRequest, Subject, counted, shown
from diffxi.data.reader.vocabulary import field_word

_OF_VOLUMES = Subject("volumes", ["volume", "adv"], roles=["amount"], listed=True, market_wide=True)
_IN_MONEY = re.compile(f"(?i:dollar|usd|eur|gbp|value|money|amount|notional|turnover)|{CURRENCY}")
_IN_SHARES = re.compile(
    r"(?i)(?<![a-z])(shares|shs|qn?ty|quantity|contracts|lots|stück)(?![a-z])|share.?vol|株"
)
_MULTIPLES = {
    r"thousands?|(?:'|x ?1,?)?000s?|[$€£] ?k|k[$€£]|[kt](?:usd|eur|gbp|chf)|千": 1e3,
    "(?<!百)万": 1e4,
    "lakhs?|lacs?": 1e5,
    r"millions?|mio|mln|mn|mm|(?:[$€£]|usd|eur|gbp)[ _]?m|m(?:usd|eur|gbp|chf)|百万": 1e6,
    "crores?|cr": 1e7,
    "億|亿": 1e8,
    "billions?|bn": 1e9,
}
_MOST_A_DAY = 1e12  # that a typical stock is believed to trade, in any currency


@np.errstate(all="ignore")
def read_volumes(source: TableSource, *, by_date: bool = False, **options: Any) -> Any:
    """The mean value of each asset that is traded in a day, in money. As `read_costs`."""
    request = ReadRequest.of(source, replace(_OF_VOLUMES, snapshot=not by_date), **options)
    layout, _ = open_layout(source, request)
    if {"open", "high", "low"} <= set(map(field_word, layout.assets)) - set(
        map(word, request.known)
    ):
        raise request.refusal(
            "it holds one asset's prices, and the shares that were traded. Give a table with a "
            "column for each asset, of Close × Volume."
        )
    in_money = [field for field in layout.fields if _IN_MONEY.search(field)]
    in_money = [field for field in in_money if not _IN_SHARES.search(field)] or in_money
    said = [field for field in in_money or layout.fields if re.search("vol|adv", word(field))]
    table = dated_as_asked(values_of(layout, "volume", said or in_money, request), request)
    own = ""
    if isinstance(layout, LongLayout):
        own = " ".join(layout.table.headings(layout.position(table.field)))
    headings = f"{layout.table.caption} {own}".strip() or table.field
    may_be_shares = headed(layout, "price") or _IN_SHARES.search(headings)
    are_shares = _IN_SHARES.search(own) or (may_be_shares and not _IN_MONEY.search(headings))
    if are_shares and "volume" not in request.choices:
        raise request.refusal(
            f"{shown(headings)} seems to count shares, and volumes must be in money. Multiply "
            f"them by the price. If they are money, use {request.offer('volume', table.field)}."
        )
    refuse_cells(table, table.values < 0, ", but a volume cannot be negative", request)
    typical = float(np.nanmedian(table.values))
    table.values = table.values * (unit := _unit(layout, table.field, headings, typical, request))
    request.report(counted(len(table.assets), "asset"), f"typically {unit * typical:,.0f} a day")
    return by_asset(table, "volume")


def _unit(layout: Layout, field: str, headings: str, typical: float, request: ReadRequest) -> float:
    """The money that a value of 1 stands for, which must agree with any shares × price."""
    if stated := request.choices.get("unit"):
        if not re.fullmatch(r"[1-9]\d*(e\d+)?", stated):
            raise request.refusal(f"a unit is a whole number, as in {request.offer('unit', 1000)}.")
        return float(stated)
    found = (
        x
        for k, x in _MULTIPLES.items()
        if re.search(rf"(?i)(?<![a-z\d])({k})(?![a-z\d])", headings)
    )
    unit, prices = next(found, 1.0), headed(layout, "price")
    is_an_amount = re.search(r"(?i)\d (?:thousand|million|billion)", headings)
    if unit > 1 and (is_an_amount or unit * typical > _MOST_A_DAY):
        raise request.refusal(
            f"{shown(headings)} may not give the unit of its values, which are typically "
            f"{typical:,.0f}. Say what 1 stands for, as in {request.offer('unit', 1)}."
        )
    if not (isinstance(layout, LongLayout) and prices):
        return unit
    counts = [layout.glance(each) for each in layout.fields if each not in (field, *prices)]
    ratios = [np.log10(x * layout.glance(prices[0]) / layout.glance(field)) for x in counts]
    powers = [
        round(np.nanmedian(x))
        for x in ratios
        if np.nanmedian(abs(x - np.nanmedian(x).round())) < 0.02
    ]
    if powers and max(powers) > 2 and round(np.log10(unit)) not in powers:
        implied = 10 ** max(powers)
        raise request.refusal(
            f"by its own shares × price, {shown(field)} is in units of {implied:,}. If so, use "
            f"{request.offer('unit', implied)}, and if not, {request.offer('unit', round(unit))}."
        )
    return unit
