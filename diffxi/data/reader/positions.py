"""The rows of a list that are positions: not totals, other accounts or earlier snapshots."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import is_missing, is_number, word
from diffxi.data.reader.dates import read_dates
from diffxi.data.reader.keys import headed_as_assets
from diffxi.data.reader.numbers import glance, read_numbers
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import SourceTable, distinct, text_column, texts
from diffxi.data.reader.totals import find_totals
from diffxi.data.reader.vocabulary import TOTAL_NAME, role_of
from diffxi.errors import quoted

_NO_NAME = re.compile(r"(?i)[-–—.?]*|#?n/a|nan")  # NA is a ticker
_SHORT = re.compile(r"(?i)short|sell|s|sh|-1")
_LONG = re.compile(r"(?i)long|buy|l|b|\+?1")


def with_role(table: SourceTable, *roles: str) -> list[int]:
    return [
        j for role in roles for j in range(len(table.columns)) if role_of(table.names[j]) == role
    ]


def asked_rows(table: SourceTable, key: int, request: ReadRequest) -> SourceTable:
    """Without the assets that --read skips, and the accounts that it does not name."""
    if skipped := request.listed_in("skip"):
        table = table.rows(np.flatnonzero(~np.isin(texts(table.columns[key]), list(skipped))))
    accounts = accounts_in(table, key)
    if account := request.chosen("account", list(accounts)):
        cells = np.array(texts(table.columns[accounts[account]]))
        table = table.rows(np.flatnonzero(cells == account))
    elif request.subject.additive and any(
        "fund" not in word(table.names[j]) for j in accounts.values()
    ):
        request.warn(
            f"added up the accounts {quoted(accounts)}. "
            f"For one alone, use {request.offer('account', next(iter(accounts)))}."
        )
    if not len(table.lines):
        raise request.refusal(f"no row is left. Leave out {request.offer('skip')}.")
    return table


def accounts_in(table: SourceTable, key: int) -> dict[str, int]:
    """Each account or fund, if there are several, with the column that names it."""
    for j in (j for j in with_role(table, "account") if j != key):
        names = [name for name in distinct(table.columns[j])[1] if not is_missing(name)]
        weights = word(table.names[j]) in ("portfolio", "fund", "index") and all(
            map(is_number, names)
        )
        if len(names) > 1 and not weights:
            return dict.fromkeys(names, j)
    return {}


def named_rows(table: SourceTable, key: int) -> tuple[SourceTable, np.ndarray]:
    """The table with a name in every row, and the numbers of the rows that had none.

    A statement gives cash and its totals a description, but no ticker.
    """
    codes, cells = distinct(table.columns[key])
    unnamed = np.flatnonzero(np.array([bool(_NO_NAME.fullmatch(cell)) for cell in cells])[codes])
    if not len(unnamed):
        return table, unnamed
    names, described = texts(table.columns[key]), headed_as_assets(table)
    for row in unnamed:
        cells = [texts(column[row : row + 1])[0] for column in table.columns]
        words = [cells[j] for j in [*described, *range(len(cells))] if not is_missing(cells[j])]
        words = sorted(
            (w for w in words if not is_number(w)), key=lambda w: not TOTAL_NAME.fullmatch(w)
        )
        names[row] = words[0] if words else f"row {table.lines[row]}"
    columns = [text_column(names) if j == key else each for j, each in enumerate(table.columns)]
    return replace(table, columns=columns), table.lines[unnamed]


def without_unnamed(
    table: SourceTable, key: int, lines: np.ndarray, request: ReadRequest
) -> SourceTable:
    unnamed = np.isin(table.lines, lines)
    if not unnamed.any() or unnamed.all() or request.subject.additive:
        return table
    names = dict.fromkeys(texts(table.columns[key].take(np.flatnonzero(unnamed))))
    request.warn(f"left out {quoted(names)}, with no name under {shown(table.names[key])}.")
    return table.rows(np.flatnonzero(~unnamed))


def latest_rows(table: SourceTable, key: int, date: int, request: ReadRequest) -> SourceTable:
    days = pd.Series(read_dates(table.columns[date], table.lines, request))
    last, count = f"{days.max():%Y-%m-%d}", f"{days.nunique():,} dates"
    if request.subject.lasting:
        request.warn(f"took each asset's latest row, of {count} up to {last}.")
        latest = days.groupby(distinct(table.columns[key])[0]).transform("max")
        return table.rows(np.flatnonzero(~(days < latest)))
    lots = f" If its rows are lots, use {request.offer('date', 'none')}."
    request.warn(f"took {last}, the last of {count}.{lots if request.subject.additive else ''}")
    return table.rows(np.flatnonzero(~(days < days.max())))


def without_totals(
    table: SourceTable, key: int, dated: list[int], request: ReadRequest
) -> SourceTable:
    """One snapshot without its totals, among them an asset's own total beside its tax lots."""
    found = [with_role(table, role)[:1] for role in request.subject.roles if role != "shares"]
    positions = [j for each in found for j in each] or [len(table.columns) - 1]
    if key in positions or positions[0] in dated:
        return table
    values = np.array([glance(table, j, request) for j in positions])
    names = texts(table.columns[key])
    totals = _beside_lots(table, names, values[0], dated) & request.subject.additive
    if totals.any():
        lots = quoted(np.array(names)[totals])
        request.warn(f"left out the sums of {lots}, since their lots are listed too.")
    values[:, totals] = np.nan
    prices = [glance(table, j, request) for j in with_role(table, "price")[:1]]
    priced = set(np.flatnonzero(prices[0] > 0).tolist()) if prices else set()
    breaks = (np.flatnonzero(np.diff(table.lines) != 1) + 1).tolist()
    signed = np.where(short_rows(table, key, request), -np.abs(values), values)
    totals |= find_totals(signed, names, request, breaks, priced)
    return table if totals.all() else table.rows(np.flatnonzero(~totals))


def _beside_lots(
    table: SourceTable, names: list[str], values: np.ndarray, dated: list[int]
) -> np.ndarray:
    """Rows that equal the sum of their asset's others, and alone have no date or say Summary."""
    marked = np.zeros(len(names), bool)
    if len(set(names)) < len(names):
        for j, column in enumerate(table.columns):
            cells = texts(column)
            odd = [
                is_missing(c) if j in dated else c.lower() in ("summary", "total") for c in cells
            ]
            alone = pd.Series(odd).groupby(np.array(names)).transform("sum").to_numpy() == 1
            marked |= alone & odd
    sums = pd.Series(values).groupby(np.array(names)).transform("sum")
    return np.array(marked & np.isclose(2 * values, sums, rtol=1e-3) & (values != 0))


def short_rows(table: SourceTable, key: int, request: ReadRequest) -> np.ndarray:
    """The rows that a column of sides calls short, whatever the sign of their figures."""
    shorts = np.zeros(len(table.lines), bool)
    if "weight" not in request.subject.roles:
        return shorts
    named = {table.names[j]: j for j in range(len(table.columns)) if j != key}
    chosen = request.chosen("side", [*named, "none"])
    for name, j in named.items():
        headed = name == chosen or (not chosen and role_of(name) == "side")
        if not headed and (chosen or isinstance(table.columns[j], np.ndarray)):
            continue
        codes, cells = distinct(table.columns[j])
        sides = {cell.lower() for cell in cells[:20] if not is_missing(cell)} - {"cash"}
        by_letter = sides <= {"l", "s"} and "pos" in word(name)
        of_term = re.search("term|period|gain|duration", word(name))  # how long a lot was held
        if not (headed or by_letter or ("short" in sides and len(sides) < 5 and not of_term)):
            continue
        if odd := [side for side in sides if not (_SHORT.fullmatch(side) or _LONG.fullmatch(side))]:
            request.warn(f"took {quoted(sorted(odd))}, under {shown(name)}, for long.")
        shorts |= np.array([bool(_SHORT.fullmatch(cell)) for cell in cells])[codes]
    return shorts


def with_sides_netted(table: SourceTable, request: ReadRequest) -> SourceTable:
    """One signed column for each pair such as "Long Value" and "Short Value"."""
    words = list(map(word, table.names)) if "weight" in request.subject.roles else []
    for long, name in enumerate(words):
        twin = name.replace("long", "short")
        if twin == name or twin not in words or "term" in twin or not headed_as_assets(table):
            continue
        short, name = words.index(twin), table.names[long]
        pair, marked = read_numbers(table, [long, short], [name, table.names[short]], request)
        net = np.nan_to_num(pair[:, 0]) - np.nan_to_num(np.abs(pair[:, 1]))
        net = np.where(np.isnan(pair).all(axis=1), np.nan, net / (1 if marked is None else 100))
        kept = [j for j in range(len(table.columns)) if j not in (long, short)]
        heading = re.sub("(?i)long", "", name).strip(" _-") or "value"
        header, columns = [table.names[j] for j in kept], [table.columns[j] for j in kept]
        netted = replace(table, header=[[*header, heading]], columns=[*columns, net])
        return with_sides_netted(netted, request)
    return table
