"""Choose the table to read among a file's sheets and sections, or join those that make one."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from diffxi import size_limits
from diffxi.data.reader import cutting, keys, positions
from diffxi.data.reader.cells import word
from diffxi.data.reader.containers import Sheet
from diffxi.data.reader.listings import find_listings
from diffxi.data.reader.regions import CellRange, find_regions
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import Grid, SourceTable, text_column, texts
from diffxi.data.reader.vocabulary import (
    OF_TRADES,
    SAYS_TOTAL,
    role_of,
)

_FEWEST_ROWS = 6  # a smaller region beside a larger one is a preamble or a summary
_ACCOUNT = re.compile(r"(?i)\b(account|acct|konto|depot|ira|brokerage)\b")


@dataclass(eq=False)
class _Candidate:
    sheet: str
    content: CellRange | pd.DataFrame
    request: ReadRequest

    @property
    def title(self) -> str:
        return self.content.title if isinstance(self.content, CellRange) else ""

    @property
    def name(self) -> str:
        name = ": ".join(filter(None, (self.sheet, self.title)))
        return name or ", ".join([*filter(None, self.headings)][:3]) or "untitled"

    @property
    def size(self) -> int:
        return len(self.content.body if isinstance(self.content, CellRange) else self.content)

    @property
    def dated(self) -> bool:
        return not isinstance(self.content, CellRange) or self.content.dated

    @cached_property
    def table(self) -> SourceTable:
        if isinstance(self.content, CellRange):
            return cutting.region_table(self.content, self.request)
        return cutting.frame_table(self.content, self.request)

    @property
    def headings(self) -> list[str]:
        return self.table.header[0] if self.table.header else []

    @property
    def words(self) -> list[str]:
        return list(map(word, self.headings))

    @cached_property
    def key(self) -> int | None:
        """The column of assets, if its names or its heading show it."""
        unasked = replace(self.request, choices={})  # the column asked for may be another table's
        key = keys.evident_key(self.table, unasked)
        return next(iter(keys.headed_as_assets(self.table)), None) if key is None else key

    @cached_property
    def names(self) -> set[str]:
        cells = [] if self.key is None else texts(self.table.columns[self.key])
        return {cell for cell in cells if word(cell)}

    @property
    def values(self) -> set[str]:
        """The headings of what is wanted. Shares count only for want of weights and amounts."""
        chosen = self.request.choices.values()
        wanted = {h for h in self.headings if self.request.subject.heads_values(h) or h in chosen}
        return {h for h in wanted if role_of(h) != "shares"} or wanted

    @property
    def is_of_positions(self) -> bool:
        return bool(self.names) and not any(map(OF_TRADES.search, self.words))

    @property
    def merit(self) -> tuple[bool, ...]:
        valued = any(role_of(heading) != "shares" for heading in self.values)
        return self.is_of_positions, bool(self.values), valued


def choose_table(sheets: list[Sheet], request: ReadRequest) -> tuple[SourceTable, str | None]:
    """The table to read, and the `table` option if it must name a field of that table."""
    candidates = [candidate for sheet in sheets for candidate in _candidates(*sheet, request)]
    if not candidates:
        causes = [text for text in request.warnings if "#NAME?" in text]
        advice = f"Its {causes[0]}" if causes else request.subject.advice
        raise request.refusal(f"no table of numbers was found. {advice}")
    wanted = None if request.table is None else str(request.table)
    of_lists = request.subject.listed and candidates[1:] and any(each.names for each in candidates)
    default = None if of_lists else _first_large(candidates)
    if default:  # small regions after it may be the rest of it, so they are never dropped unsaid
        after, enough = candidates.index(default), min(_FEWEST_ROWS, default.size)
        candidates = [c for i, c in enumerate(candidates) if i >= after or c.size >= enough]
    chosen = _named(candidates, wanted) if wanted else None
    joins = of_lists and wanted == "all"
    of_field = default and (
        len(candidates) == 1 or any(wanted in row for row in default.table.header)
    )
    if wanted and not (chosen or joins or (of_field and not request.subject.listed)):
        raise request.refusal(
            f"no table is called {shown(wanted)}. "
            f"Give {request.option('table')} a name or a number from: {_numbered(candidates)}."
        )
    parts = [chosen] if chosen else [default] if default else _parts(candidates, request)
    if not chosen and len(candidates) > 1:
        took = f"took {shown(parts[0].name)}, one"
        if len(parts) > 1:
            took = f"joined {', '.join(str(candidates.index(part) + 1) for part in parts)}"
        request.warn(
            f"{took} of {len(candidates)} tables: {_numbered(candidates)}. "
            f"Choose another with {request.option('table')}."
        )
    for part in parts:
        if isinstance(part.content, CellRange):
            cutting.check_rows(part.content, request)
    table = parts[0].table if len(parts) == 1 else _joined(parts)
    if "skip" in request.choices:
        table = positions.without_skipped(table, [f"row {line}" for line in table.lines], request)
    return table, None if chosen or joins else wanted


def _candidates(sheet: str, content: Grid | pd.DataFrame, request: ReadRequest) -> list[_Candidate]:
    if isinstance(content, pd.DataFrame):
        return [_Candidate(sheet, content, request)]
    grid = cutting.upright(content, request)
    regions = [_Candidate(sheet, region, request) for region in find_regions(grid)]
    dated = any(region.dated for region in regions) and grid.filled.max() > 2
    is_large = (
        len(grid.lines) > size_limits.MAX_ASSETS or grid.filled.max(initial=0) > keys.FEW_COLUMNS
    )
    if not request.subject.listed or (dated and is_large):
        return regions
    lists = [_Candidate(sheet, listing, request) for listing in find_listings(grid, request)]
    return lists if lists and (not dated or any(each.names for each in lists)) else regions


def _first_large(candidates: list[_Candidate]) -> _Candidate:
    enough = min(_FEWEST_ROWS, max(each.size for each in candidates))
    large = [each for each in candidates if each.size >= enough]
    return next((each for each in large if each.dated), large[0])


def _parts(candidates: list[_Candidate], request: ReadRequest) -> list[_Candidate]:
    """The lists that make up the one that is wanted: its pages, asset classes or accounts."""

    def preference(each: _Candidate) -> tuple[object, ...]:
        known = len(each.names & request.known)
        return each.is_of_positions, known > 0, each.merit, known, _is_coded(each), each.size

    best = max(candidates, key=preference)
    fit = [each for each in candidates if each.merit == best.merit]
    alike = [each for each in fit if _is_alike(each, best)]
    rivals = [each for each in fit if each in alike or each.names & best.names]
    if request.table == "all" or (rivals == alike and _add_up(alike, request)):
        return alike
    numbers = [candidates.index(each) + 1 for each in rivals]
    problem = f"several of its tables could be meant: {_numbered(candidates)}"
    raise request.undecided(problem, "table", numbers + ["all"] * (len(alike) > 1))


def _add_up(parts: list[_Candidate], request: ReadRequest) -> bool:
    """Lists that share assets, or are on different sheets, may be versions of one another."""
    if request.subject.additive and all(_ACCOUNT.search(each.title) for each in parts):
        return True
    names = [name for each in parts for name in each.names]
    names = [name for name in names if not (request.is_cash(name) or SAYS_TOTAL.search(name))]
    repeats = len(names) - len(set(names))
    # Lots may run over from one page to the next, and a history repeats its assets on each.
    are_pages = all(each.words == parts[0].words and not each.title for each in parts[1:])
    run_over = repeats < len(parts) < len(set(names)) or not request.subject.snapshot
    return len({each.sheet for each in parts}) == 1 and (not repeats or (are_pages and run_over))


def _is_coded(candidate: _Candidate) -> bool:
    return candidate.key is not None and keys.is_coded(candidate.table, candidate.key)


def _is_alike(one: _Candidate, other: _Candidate) -> bool:
    """Whether two lists can be parts of one. A summary names its rows too, but not by codes."""
    if one.words == other.words:
        return True
    keyed = {each.table.heading(each.key or 0) for each in (one, other)}
    return len(keyed) == 1 and _is_coded(one) and bool(one.values & other.values)


def _joined(parts: list[_Candidate]) -> SourceTable:
    """One table, whose columns are matched by name. Accounts' titles become one more."""
    tables = [part.table for part in parts]
    spellings = {name.casefold(): name for table in reversed(tables) for name in table.names}
    frames = [
        pd.DataFrame(
            {spellings[n.casefold()]: texts(c) for n, c in zip(t.names, t.columns, strict=True)}
        )
        for t in tables
    ]
    if all(_ACCOUNT.search(part.title) for part in parts):
        frames = [each.assign(Account=p.title) for each, p in zip(frames, parts, strict=True)]
    whole = pd.concat(frames).fillna("")
    columns = [text_column(cells.tolist()) for _, cells in whole.items()]
    lines = np.concatenate([table.lines for table in tables])
    return SourceTable([list(whole.columns)], columns, lines, separator=tables[0].separator)


def _numbered(candidates: list[_Candidate]) -> str:
    return "; ".join(f"{i} {shown(each.name)}" for i, each in enumerate(candidates[:20], 1))


def _named(candidates: list[_Candidate], wanted: str) -> _Candidate | None:
    text = wanted.casefold().strip()
    exact = [c for c in candidates if text in map(str.casefold, (c.sheet, c.title, c.name))]
    numbered = [c for i, c in enumerate(candidates, 1) if text == str(i)]
    partial = [c for c in candidates if text in c.name.casefold() and not text.isdecimal()]
    return next(iter(exact + numbered + (partial if len(candidates) > 1 else [])), None)
