"""Choose the field to read among several, such as Open, Close and a change in percent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from diffxi.data.reader import vocabulary
from diffxi.data.reader.convert import blank_missing_codes
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.request import OF_FORECASTS, ReadRequest, counted, shown
from diffxi.data.reader.stages import ValueTable, spread
from diffxi.data.reader.vocabulary import field_word
from diffxi.data.reader.wide import WideLayout
from diffxi.errors import DataError, quoted

_ROLE_OF_FIELD = {"estimates": "forecast", "risk-free": "rate", "risk-model": "variance"}
_MOST_FIELDS = 16  # with more columns of unknown names, a table is taken to be of assets


def find_field(fields: list[str], words: Sequence[str]) -> str | None:
    """The field that comes first among `words`."""
    by_word = {field_word(field): field for field in reversed(fields)}
    return next((by_word[each] for each in words if each in by_word), None)


def choose_field(fields: list[str], wanted: str | None, request: ReadRequest) -> str:
    preferred = [*request.subject.fields, "value"] if wanted is None else [field_word(wanted)]
    role = _ROLE_OF_FIELD.get(request.subject.name, "table")
    if wanted is None and (chosen := request.chosen(role, fields)):
        return chosen
    if (found := find_field(fields, preferred)) is not None:
        return found
    returns = [] if request.subject.listed else list(filter(vocabulary.SAYS_RETURN.search, fields))
    forecasts = [name for name in fields[:1] if vocabulary.SAYS_FORECAST.search(name)]
    for sole in (fields, forecasts if request.subject is OF_FORECASTS else [], returns):
        if wanted is None and len(sole) == 1:
            return sole[0]
    problem = "several columns of values" if wanted is None else f"no {shown(wanted)}"
    remedy = request.option("table") if request.of_returns else request.offer(role, *fields)
    raise request.refusal(
        f"it has {problem}: there are {quoted(dict.fromkeys(fields))}. Name one with {remedy}."
    )


def read_field(layout: Layout, field: str, request: ReadRequest) -> ValueTable:
    table = layout.read(field)
    is_whole = request.assets is None and not request.subject.market_wide
    if is_whole and (without := set(layout.assets) - set(table.assets)):
        request.warn(f"left out {quoted(sorted(without))}, which have no {shown(field)}.")
    if field_word(field) in vocabulary.SIGNED_PRICES:
        table.values = np.where(table.values == 0, np.nan, np.abs(table.values))
    return table


def read_best_field(layout: Layout, wanted: str | None, request: ReadRequest) -> ValueTable:
    """The values that give the truest returns: the field asked for, or else the best there is."""
    known = find_field(layout.fields, vocabulary.VALUE_FIELDS)
    if wanted is None and known is None and (bars := _find_bars(layout, request)):
        layout, close = bars
        prices = replace(read_field(layout, close, request), hint="prices")
        return _own_returns(layout, prices, request) or prices
    table = read_field(layout, choose_field(layout.fields, wanted, request), request)
    taken = field_word(table.field)
    table.delistings = _delistings(layout)
    if delisting := find_field(layout.fields, vocabulary.DELISTING_RETURNS.get(taken, [])):
        return _with_delistings(table, layout.read(delisting), request)
    if wanted is None and request.kind is None and taken in vocabulary.PRICES:
        return _own_returns(layout, table, request) or table
    return table


def _readable(layout: Layout, fields: list[str]) -> Iterator[ValueTable]:
    """The fields that are numbers throughout. A fault in one that is not wanted is no matter."""
    for field in fields:
        try:
            yield layout.read(field)
        except DataError:
            continue


def _delistings(layout: Layout) -> dict[str, pd.Timestamp]:
    """The date of each asset's delisting return, or of its code of delisting."""
    found: dict[str, pd.Timestamp] = {}
    names = [name for name in layout.fields if field_word(name) in vocabulary.OF_DELISTING]
    for table in _readable(layout, names):
        # CRSP's codes below 200 are of shares that still trade.
        is_mark = table.values >= (200 if field_word(table.field) == "dlstcd" else -np.inf)
        if (dates := table.dates) is not None:
            found |= {table.assets[j]: dates[row] for row, j in np.argwhere(is_mark).tolist()}
    return found


def _with_delistings(returns: ValueTable, last: ValueTable, request: ReadRequest) -> ValueTable:
    if last.assets != returns.assets:
        return returns
    returns, last = (blank_missing_codes(each, request) for each in (returns, last))
    # Where the two are equal, the file's maker has copied one into the other.
    ends = ~np.isnan(last.values) & (last.values != returns.values)
    if not ends.any():
        return returns
    percent = request.kind == "percent" or returns.marked is not None
    whole = 100 if percent or np.nanmin(returns.values, initial=0) < -1 else 1
    before = np.nan_to_num(returns.values)
    joined = before + last.values + before * last.values / whole
    request.warn(
        f"compounded {shown(returns.field)} with {counted(int(ends.sum()), 'delisting return')}: "
        f"{last.first(ends)}."
    )
    marked = None if returns.marked is None else returns.marked | ends
    return replace(returns, values=np.where(ends, joined, returns.values), marked=marked)


def _previous(table: ValueTable) -> np.ndarray:
    """Each asset's last value before each row, whatever the order of the rows."""
    order = np.arange(len(table.values)) if table.dates is None else table.dates.argsort()
    previous = np.empty_like(table.values)
    previous[order] = pd.DataFrame(table.values[order]).ffill().shift().to_numpy()
    return previous


def _rounding(values: np.ndarray) -> float:
    """Half a unit in the last decimal place that the values are written to."""
    held = values[np.isfinite(values)]
    some = held[spread(len(held), 2000)]
    exact = (d for d in range(9) if np.allclose(some, some.round(d), rtol=2e-7, atol=0))
    return 0.5 * 10.0 ** -next(exact, 9) + 1e-9


def _own_returns(layout: Layout, prices: ValueTable, request: ReadRequest) -> ValueTable | None:
    """The file's own returns, if it has some that say more than its unadjusted prices."""
    if (found := _find_returns(layout, prices)) is None:
        return None
    own, scale = found
    previous = _previous(prices)
    implied, stated = prices.values / previous - 1, own.values / scale
    gap, own_rounding = np.abs(stated - implied), _rounding(own.values) / scale
    if not (gap > own_rounding).any():  # they were worked out from these prices, then rounded
        return None
    parted = gap > own_rounding + _rounding(prices.values) * (2 + implied) / previous
    if parted.any():
        widest = gap == gap[parted].max()
        request.warn(
            f"took {shown(own.field)} over {shown(prices.field)}, which seems not to allow for "
            f"splits or dividends. They part on {counted(int(parted.sum()), 'row')}: "
            f"{replace(own, values=stated).first(widest)}, where the prices give "
            f"{implied[widest][0]:g}."
        )
    values = np.where(np.isnan(stated), implied, stated) * scale
    return replace(own, values=values, marked=None, kind="percent" if scale > 1 else "fractions")


def _find_returns(layout: Layout, prices: ValueTable) -> tuple[ValueTable, int] | None:
    """The field that most often is the prices' return to rounding, and its scale: 1 or 100."""
    others = [name for name in layout.fields if field_word(name) not in vocabulary.LEVEL_FIELDS]
    previous = _previous(prices)
    implied = prices.values / previous - 1
    price_rounding = _rounding(prices.values) * (2 + implied) / previous
    best, most = None, 0.5
    for field in _readable(layout, [name for name in others if name != prices.field]):
        if field.assets != prices.assets or field.values.shape != implied.shape:
            continue
        for scale in (1, 100):
            tolerance = price_rounding + _rounding(field.values) / scale
            telling = (np.abs(implied) > 2 * tolerance) & ~np.isnan(field.values)
            if telling.sum() < 3:
                continue
            values, simple = field.values[telling], implied[telling]
            gap = np.abs(values - scale * simple)
            # A change in money on a price near 100 comes close too, as does a log return.
            rivals = ((prices.values - previous)[telling], scale * np.log1p(simple))
            if any(2 * np.median(np.abs(values - each)) < np.median(gap) for each in rivals):
                continue
            if (share := np.mean(gap <= scale * tolerance[telling])) > most:
                best, most = (field, scale), share
    return best


def _find_bars(layout: Layout, request: ReadRequest) -> tuple[Layout, str] | None:
    """A layout whose fields are open, high, low and close by their values, and the close."""
    layouts = [layout]
    if isinstance(layout, WideLayout) and request.assets is None:
        layouts.append(layout.swapped())
    for each in layouts:
        if not 4 <= len(each.fields) <= _MOST_FIELDS:
            continue
        tables = list(_readable(each, each.fields))
        levels = [t for t in tables if t.assets == tables[0].assets and not (t.values < 0).any()]
        if close := _close_among(each, _within_high_and_low(levels)):
            return each, close
    return None


def _within_high_and_low(levels: list[ValueTable]) -> list[ValueTable]:
    """The fields that stay between two others, whose range is about one period's move."""
    best: list[ValueTable] = []
    for high, low in permutations(levels, 2):
        traded = (high.values > 0) & (low.values > 0)
        if traded.sum() < 6 or np.mean(high.values[traded] >= low.values[traded]) < 0.98:
            continue
        move = np.nanmedian(np.abs(high.values - _previous(high))[traded])
        if not np.median((high.values - low.values)[traded]) < 10 * move:
            continue
        inside = [
            each
            for each in levels
            if each is not high
            and each is not low
            and ((low.values <= each.values) & (each.values <= high.values))[traded].mean() >= 0.98
        ]
        best = max(best, inside, key=len)
    return best


def _close_among(layout: Layout, inner: list[ValueTable]) -> str | None:
    """The field where the next open begins, or else the one whose returns the table has."""

    def overnight(close: ValueTable, opening: ValueTable) -> float:
        return float(np.nanmean(np.abs(np.log(opening.values / _previous(close))).clip(max=0.1)))

    if len(inner) < 2:
        return None
    close, opening = min(permutations(inner, 2), key=lambda pair: overnight(*pair))
    if overnight(close, opening) < 0.7 * overnight(opening, close):
        return close.field
    gaps = {}
    for each in inner:
        if found := _find_returns(layout, each):
            implied = each.values / _previous(each) - 1
            gaps[each.field] = np.nanmedian(np.abs(found[0].values / found[1] - implied))
    return min(gaps, key=lambda field: gaps[field], default=None)
