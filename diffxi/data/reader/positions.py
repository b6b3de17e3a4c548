"""The rows of a list that are positions: not totals, other accounts or earlier snapshots."""

import re
from dataclasses import replace
from itertools import filterfalse

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import is_date, is_missing, is_number, word
from diffxi.data.reader.dates import read_dates
from diffxi.data.reader.keys import headed_as_assets
from diffxi.data.reader.numbers import glance
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.sides import short_rows
from diffxi.data.reader.stages import SourceTable, distinct, text_column, texts
from diffxi.data.reader.totals import find_totals
from diffxi.data.reader.vocabulary import PORTFOLIOS, TOTAL_NAME, role_of
from diffxi.errors import quoted

_NO_NAME = re.compile(r"(?i)[-–—.?]*|#?n/a|nan")  # NA is a ticker
_DAY = re.compile(r"\d\d?/\d\d?/\d\d(\d\d)?|\d{4}-\d\d-\d\d")


def with_role(table: SourceTable, *roles: str) -> list[int]:
    return [
        j for role in roles for j in range(len(table.columns)) if role_of(table.names[j]) == role
    ]


def without_skipped(table: SourceTable, labels: list[str], request: ReadRequest) -> SourceTable:
    kept = ~np.isin(labels, list(request.listed_in("skip")))
    if not kept.any():
        raise request.refusal(f"no row is left. Leave out {request.offer('skip')}.")
    if not kept.all():  # next month, the same row may hold something else
        request.warn(f"left out {quoted(dict.fromkeys(np.array(labels)[~kept]))}, as --read asks.")
    return table.rows(np.flatnonzero(kept))


def asked_rows(table: SourceTable, key: int, request: ReadRequest) -> SourceTable:
    """Without the assets that --read skips, and the accounts that it does not name."""
    if "skip" in request.choices:
        table = without_skipped(table, texts(table.columns[key]), request)
    accounts = accounts_in(table, key)
    if account := request.chosen("account", list(accounts)):
        cells = np.array(texts(table.columns[accounts[account]]))
        table = table.rows(np.flatnonzero(cells == account))
    elif request.subject.additive and accounts and not _are_funds(table, accounts):
        request.warn(
            f"added up the accounts {quoted(accounts)}. "
            f"For one alone, use {request.offer('account', next(iter(accounts)))}."
        )
    return table


def _are_funds(table: SourceTable, accounts: dict[str, int]) -> bool:
    """In holdings, "Fund" describes each asset."""
    return any("fund" in word(table.names[j]) for j in accounts.values())


def accounts_in(table: SourceTable, key: int) -> dict[str, int]:
    """Each account or fund, if there are several, with the column that names it."""
    for j in (j for j in with_role(table, "account") if j != key):
        names = [name for name in distinct(table.columns[j])[1] if not is_missing(name)]
        may_be_weights = word(table.names[j]) in PORTFOLIOS
        if len(names) > 1 and not (may_be_weights and all(map(is_number, names))):
            return dict.fromkeys(names, j)
    return {}


def named_rows(table: SourceTable, key: int, dated: list[int]) -> tuple[SourceTable, np.ndarray]:
    """The table with a name in every row, and the numbers of the rows that had none.

    A statement gives cash and its totals a description but no ticker, and a lot only its date.
    """
    codes, cells = distinct(table.columns[key])
    lacking = [bool(_NO_NAME.fullmatch(cell) or _DAY.fullmatch(cell)) for cell in cells]
    unnamed = np.flatnonzero(np.array(lacking)[codes])
    if not len(unnamed):
        return table, unnamed
    names, described = texts(table.columns[key]), headed_as_assets(table)
    for row in unnamed:
        pairs = [texts(column[max(row - 1, 0) : row + 1]) for column in table.columns]
        order = [j for j in [*described, *range(len(pairs))] if j not in (key, *dated)]
        words = [pairs[j][-1] for j in order if not is_missing(pairs[j][-1])]
        words = [*filter(TOTAL_NAME.fullmatch, words), *filterfalse(is_number, words)]
        is_lot = any(is_date(pairs[j][-1]) and len(set(pairs[j])) > 1 for j in (key, *dated))
        is_alike = all(len(set(pairs[j])) == 1 for j in order if pairs[j][-1] in words)
        if row and ((is_lot and is_alike) or is_date(names[row])):
            names[row] = names[row - 1]
        else:
            names[row] = words[0] if words else f"row {table.lines[row]}"
    columns = [text_column(names) if j == key else each for j, each in enumerate(table.columns)]
    return replace(table, columns=columns), table.lines[unnamed]


def without_unnamed(
    table: SourceTable, key: int, lines: np.ndarray, request: ReadRequest
) -> SourceTable:
    unnamed = np.isin(table.lines, lines)
    if not unnamed.any():
        return table
    names = dict.fromkeys(texts(table.columns[key].take(np.flatnonzero(unnamed))))
    if all(f"row {line}" in names for line in table.lines):
        raise request.refusal(f"no row has a name under {shown(table.names[key])}. Name them.")
    if request.subject.additive and (rows := [name for name in names if name.startswith("row ")]):
        raise request.refusal(
            f"{rows[0]} has no name, and is no total. Name it, or if it is a part of another row, "
            f"such as a tax lot, leave it out with {request.offer('skip', ','.join(rows))}."
        )
    if unnamed.all() or request.subject.additive:
        return table
    request.warn(f"left out {quoted(names)}, with no name under {shown(table.names[key])}.")
    return table.rows(np.flatnonzero(~unnamed))


def latest_rows(table: SourceTable, key: int, date: int, request: ReadRequest) -> SourceTable:
    days = pd.Series(read_dates(table.columns[date], table.lines, request))
    if request.end is not None and (in_time := ~(days > request.end)).any():
        table, days = table.rows(np.flatnonzero(in_time)), days[in_time]
    last, count = f"{days.max():%Y-%m-%d}", f"{days.nunique():,} dates"
    request.last_date = last
    if days.nunique() == 1:
        return table
    if request.subject.lasting:
        request.warn(f"took each asset's latest row, of {count} up to {last}.")
        latest = days.groupby(distinct(table.columns[key])[0]).transform("max")
        return table.rows(np.flatnonzero(~(days < latest)))
    lots = f" If its rows are lots, use {request.offer('date', 'none')}."
    request.warn(f"took {last}, the last of {count}.{lots if request.subject.additive else ''}")
    return table.rows(np.flatnonzero(~(days < days.max())))


def without_totals(
    table: SourceTable, key: int, dated: list[int], unnamed: np.ndarray, request: ReadRequest
) -> SourceTable:
    """One snapshot without its totals, among them an asset's own total beside its tax lots."""
    found = [with_role(table, role)[:1] for role in request.subject.roles]
    positions = [j for each in found for j in each] or [len(table.columns) - 1]
    if key in positions or positions[0] in dated:
        return table
    values = np.array([glance(table, j, request) for j in positions])
    names = texts(table.columns[key])
    totals = _beside_lots(table, key, values[0], dated, unnamed) & request.subject.additive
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
    table: SourceTable, key: int, values: np.ndarray, dated: list[int], unnamed: np.ndarray
) -> np.ndarray:
    """Rows that equal the sum of their asset's others, and alone are named, undated or Summary."""
    assets = distinct(table.columns[key])[0]
    signs = [~np.isin(table.lines, unnamed)]
    for j, column in enumerate(table.columns):
        codes, cells = distinct(column)
        odd = [
            not any(map(str.isdigit, cell)) if j in dated else cell.lower() in ("summary", "total")
            for cell in cells
        ]
        signs.append(np.array(odd)[codes])
    marked = np.any([sign & (np.bincount(assets, sign)[assets] == 1) for sign in signs], axis=0)
    sums = np.bincount(assets, np.nan_to_num(values))[assets]
    is_sum = np.isclose(2 * values, sums, rtol=1e-3) & (values != 0)
    # With no mark at all, it shows only if every asset that repeats opens with such a row.
    heads = ~pd.Index(assets).duplicated() & (np.bincount(assets)[assets] > 2)
    return (marked | (heads & is_sum[heads].all() & (heads.sum() > 1))) & is_sum
