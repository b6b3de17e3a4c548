"""Each asset's sector."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import is_missing
from diffxi.data.reader.choices import Choices
from diffxi.data.reader.containers import open_sheets
from diffxi.data.reader.fields import find_field
from diffxi.data.reader.layouts import find_roles
from diffxi.data.reader.long import row_names
from diffxi.data.reader.pipeline import TableSource
from diffxi.data.reader.request import ReadRequest, Subject, counted, shown
from diffxi.data.reader.roles import holds_labels
from diffxi.data.reader.stages import SourceTable, texts
from diffxi.data.reader.tables import choose_table
from diffxi.data.reader.vocabulary import SECTORS, role_of
from diffxi.errors import quoted

_OF_SECTORS = Subject(
    "sectors", roles=["sector"], listed=True, snapshot=True, lasting=True, market_wide=True
)


def read_sectors(
    source: TableSource,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
    spellings: Iterable[str] = (),
    by_date: bool = False,
) -> Any:
    """Each asset's sector, as text. An asset whose sector is blank is absent.

    Args:
        source: A list of assets and sectors. Of a table by date, each asset's latest is read.
        date_order: day-first or month-first.
        decimal: Accepted as every reader's is. A list of sectors has no use for it.
        known: The names of the assets that have returns, as evidence of what each column is.
        read: What `--read` settles, as `{"sectors.sector": "Industry"}`.
        spellings: Sectors that are known already. One that differs only in case is spelled so.
        by_date: Whether a table by date is read whole.

    Returns:
        A Series by asset, or with `by_date` and a table that has dates, dates × assets.
    """
    subject = replace(_OF_SECTORS, snapshot=not by_date)
    request = ReadRequest.of(source, subject, date_order, decimal, known, read)
    table, _ = choose_table(open_sheets(source, request), request)
    pairs = _assets_and_sectors(table, request)
    pairs = pairs[pairs.asset.isin(request.choose_assets(pairs.asset.tolist()))]
    pairs["sector"] = _spelled_alike(list(pairs.sector), spellings, request)
    blank = np.array([is_missing(sector) for sector in pairs.sector])
    if blank.all():
        raise request.refusal("every sector is blank. Give a file that has them.")
    if blank.any():
        request.warn(f"there is no sector for {quoted(pairs.asset[blank].unique())}.")
    pairs = pairs[~blank].drop_duplicates()
    found = pairs.set_index([key for key in ("date", "asset") if key in pairs]).sector
    if (repeat := found.index.duplicated()).any():
        sectors = found[found.index.isin(found.index[repeat][:1])]
        raise request.refusal(
            f"{shown(pairs.asset[repeat].iloc[0])} is in the sectors {quoted(sectors)}. "
            f"Leave one out with {request.offer('skip', f'row {pairs.index[repeat][0]}')}."
        )
    assets = counted(pairs.asset.nunique(), "asset")
    request.report(f"{assets} in {counted(found.nunique(), 'sector')}")
    return found.unstack() if "date" in pairs else found


def _spelled_alike(sectors: list[str], spellings: Iterable[str], request: ReadRequest) -> list[str]:
    """One spelling, the commonest, for sectors that differ only in case or a full stop."""

    def key(sector: str) -> str:
        return unicodedata.normalize("NFKC", sector).casefold().rstrip(". ")

    usual = {key(sector): sector for sector in spellings}
    spelling = {}
    for sector, _ in Counter(sectors).most_common():
        spelling[sector] = usual.setdefault(key(sector), sector)
        if spelling[sector] != sector:
            request.warn(f"took the sector {shown(sector)} for {shown(spelling[sector])}.")
    return [spelling[sector] for sector in sectors]


def _assets_and_sectors(table: SourceTable, request: ReadRequest) -> pd.DataFrame:
    if not table.header and len(table.lines) == 2 < len(table.columns):  # names across the top
        return pd.DataFrame(list(map(texts, table.columns)), columns=["asset", "sector"])
    table, roles, dates = find_roles(table, request)
    rest = [j for j in range(len(table.columns)) if j not in (roles.key, *roles.dated)]
    filled = [j for j in rest if holds_labels(table, j)]
    filled = [j for j in filled if j not in roles.counters] or filled
    if roles.key is None and len(table.lines) == 1 and all(map(table.heading, filled)):
        across = [(table.heading(j), *texts(table.columns[j])) for j in filled]
        return pd.DataFrame(across, columns=["asset", "sector"])
    if roles.key is None and dates is not None and len(filled) > 1:  # dates × assets
        cells = {table.heading(j): texts(table.columns[j]) for j in filled}
        wide = pd.DataFrame(cells | {"date": dates}, table.lines)
        long = wide.melt("date", var_name="asset", value_name="sector", ignore_index=False)
        long = long[~long.sector.map(is_missing)].sort_values("date", kind="stable")
        if request.subject.snapshot:
            return long.drop_duplicates("asset", keep="last").drop(columns="date")
        return long
    if roles.key is None:
        raise request.undecided("it is unclear which column holds the assets", "asset", table.names)
    named = {table.names[j]: j for j in rest}
    said = [name for name in named if role_of(name) == "sector"]
    said = [name for name in said if named[name] in filled] or said
    said = [best] if (best := find_field(said, SECTORS)) else said
    possible = said or [table.names[j] for j in filled or rest]
    chosen = request.chosen("sector", list(named))
    if not possible:
        raise request.refusal("it has no column of sectors. Give a file that has them.")
    if not chosen and len(possible) > 1:
        raise request.undecided("several columns could hold the sectors", "sector", possible)
    codes, names = row_names(table, roles.key, request)
    sectors = texts(table.columns[named[chosen or possible[0]]])
    columns = {"asset": np.array(names, object)[codes].tolist(), "sector": sectors}
    return pd.DataFrame(columns | ({} if dates is None else {"date": dates}), table.lines)
