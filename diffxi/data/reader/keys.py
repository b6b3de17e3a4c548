"""Learn from evidence which column names each row's asset, and which gives the rows' date."""

import re

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import is_date, is_missing, is_number, word
from diffxi.data.reader.numbers import glance
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import SourceTable, distinct, spread
from diffxi.data.reader.vocabulary import (
    EVENT_DATE,
    LAST_CODE_RANK,
    asset_rank,
    is_date_heading,
    role_of,
)

SAMPLE = 5_000  # so many cells are enough to show what a column holds
FEW_COLUMNS = 100  # a table with more has a column for each asset


def evident_key(table: SourceTable, request: ReadRequest) -> int | None:
    """The column that --read names, or else the one with the most known assets."""
    positions = range(min(len(table.columns), FEW_COLUMNS))
    if "asset" in request.choices:
        named = {table.names[j]: j for j in positions if not vary_as_values(table, j)}
        return named[str(request.chosen("asset", list(named)))]
    if not request.known:
        return None
    counts = {
        j: known_in(table, j, request)
        for j in positions
        if not (request.subject.heads_values(table.heading(j)) or vary_as_values(table, j))
    }
    most = max(counts.values(), default=0)
    if most <= max((len(request.known.intersection(row)) for row in table.header), default=0):
        return None  # the names run across the top, or are nowhere
    best = [j for j in counts if counts[j] == most]
    return next((j for j in headed_as_assets(table) if j in best), best[0])


def known_in(table: SourceTable, position: int, request: ReadRequest) -> int:
    cells = distinct(table.columns[position].take(spread(len(table.lines), SAMPLE)))[1]
    return len(request.known.intersection(cells))


def _heading_rank(table: SourceTable, position: int) -> int | None:
    ranks = map(asset_rank, table.headings(position))
    return min((rank for rank in ranks if rank is not None), default=None)


def is_coded(table: SourceTable, position: int) -> bool:
    """Whether a column is headed as tickers or other codes are, and not as names."""
    rank = _heading_rank(table, position)
    return rank is not None and rank <= LAST_CODE_RANK


def headed_as_assets(table: SourceTable) -> list[int]:
    """Columns headed as names are, best first, but not those of an asset called ID or FUND."""
    ranks = ((_heading_rank(table, j), j) for j in range(len(table.columns)))
    named = sorted((rank, j) for rank, j in ranks if rank is not None)
    # Over the dates, "Ticker" may head a row of names and not its column.
    dated = [j for _, j in named if is_date(first := table.sample(j, 1)[0]) and len(first) > 7]
    return [j for _, j in named if j not in dated and not vary_as_values(table, j)]


def vary_as_values(table: SourceTable, position: int) -> bool:
    cells = table.sample(position, 50)
    decimals = {cell for cell in cells if is_number(cell) and re.search(r"[.,]\d*[1-9]", cell)}
    return 2 * len(decimals) > len(cells)


def date_of_rows(
    table: SourceTable, key: int, dated: list[int], request: ReadRequest
) -> int | None:
    """The column that dates a list's snapshots. Others say when a lot was bought, or the like."""
    named = {table.names[j]: j for j in dated}
    if chosen := request.chosen("date", [*named, "none"]):
        return named.get(chosen)
    for name, j in named.items():
        event = EVENT_DATE.search(word(name)) or (
            request.subject.additive and "trade" in word(name)
        )
        if not event and _dates_snapshots(table, key, j, request):
            return j
        if not event and is_date_heading(name):
            request.warn(
                f"took it for one list, so {shown(name)}, which differs among its rows, was left "
                f"out. If it is a history, use {request.offer('date', name)}."
            )
    return None


def _dates_snapshots(table: SourceTable, key: int, position: int, request: ReadRequest) -> bool:
    (assets, names), (days, dates) = distinct(table.columns[key]), distinct(table.columns[position])
    if sum(not is_missing(date) for date in dates[:3]) == 1:
        return True
    heading, subject = table.heading(position), request.subject
    plain = not heading or is_date_heading(heading)
    if len(names) == len(assets):  # a history, only if each row can be a whole portfolio
        weights = [j for j in range(len(table.columns)) if role_of(table.heading(j)) == "weight"]
        sums = np.bincount(days, glance(table, weights[0], request)) if weights else 0
        whole = "weight" not in subject.roles or np.isin(np.round(sums, 2), [1, 100]).all()
        return bool(plain and whole and not subject.snapshot)
    if not request.adds_repeats:  # a date that each asset keeps describes that asset
        return plain or len(pd.unique(days.astype(np.int64) * len(names) + assets)) > len(names)
    # Rows that repeat an asset are its tax lots, or its history, whose dates hold the same assets.
    held = pd.DataFrame({"day": days, "asset": assets}).drop_duplicates()
    if not plain or len(held) == len(dates):
        return False
    following = held.merge(held.assign(day=held.day + 1))
    fewest = min((held.day == 0).sum(), (held.day == held.day.max()).sum())
    if 3 * len(following) >= 2 * (len(held) - fewest) and fewest > 1:
        return True
    name = table.names[position]
    problem = f"{shown(name)} may date a history of holdings, or only say when each lot was bought"
    raise request.undecided(problem, "date", [name, "none"])
