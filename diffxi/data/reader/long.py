"""A table with a row for each date and asset, and a column for each field."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import word
from diffxi.data.reader.headings import kind_hint
from diffxi.data.reader.keys import headed_as_assets
from diffxi.data.reader.numbers import glance, read_numbers
from diffxi.data.reader.positions import accounts_in
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.roles import Roles
from diffxi.data.reader.sides import short_rows
from diffxi.data.reader.stages import SourceTable, ValueTable, distinct, text_column, texts
from diffxi.errors import quoted

_STACKED = re.compile("factor|feature|variable|field|signal|characteristic")


class LongLayout:
    def __init__(
        self, table: SourceTable, roles: Roles, dates: np.ndarray | None, request: ReadRequest
    ) -> None:
        assert roles.key is not None
        codes, names = row_names(table, roles.key, request)
        self.assets = request.choose_assets(names)
        self.fields = [_field_name(table, j, roles.key) for j in roles.values]
        if len(set(self.fields)) < len(self.fields):
            self.fields = [table.names[j] for j in roles.values]
        unread = set(range(table.indexed, len(table.columns))) - {*roles.dated, *roles.values}
        self.unread = [table.heading(j) for j in sorted(unread - {roles.key}) if table.heading(j)]
        if request.assets is not None or len(self.assets) < len(names):
            codes = pd.Index(self.assets).get_indexer(pd.Index(names))[codes]
            rows = np.flatnonzero(codes >= 0)
            table, codes = table.rows(rows), codes[rows]
            dates = None if dates is None else dates[rows]
        self.table, self.roles, self.dates, self.codes = table, roles, dates, codes
        self.shorts = short_rows(table, roles.key, request)
        self.key, self._request = roles.key, request
        self._pivot = Pivot(dates, codes, self.assets, table.lines, request, self._or_tell_apart)

    def read(self, field: str) -> ValueTable:
        return self.spread(*self.numbers(field), field)

    def numbers(self, field: str) -> tuple[np.ndarray, np.ndarray | None]:
        """A field's value in each row, and where it was written with %."""
        values, marked = read_numbers(
            self.table, [self.position(field)], self.assets, self._request, owners=self.codes
        )
        return values.ravel(), marked

    def glance(self, field: str) -> np.ndarray:
        return glance(self.table, self.position(field), self._request)

    def texts(self, field: str) -> list[str]:
        return texts(self.table.columns[self.position(field)])

    def spread(self, values: np.ndarray, marked: np.ndarray | None, field: str) -> ValueTable:
        if self.shorts.any():
            values = np.where(self.shorts, -np.abs(values), values)
        wide = self._pivot.spread(values, marked)
        wide.field, wide.hint = field, kind_hint(field, [self.table.title])
        wide.listed = len(wide.values) == 1
        return wide

    def position(self, field: str) -> int:
        return self.roles.values[self.fields.index(field)]

    def _or_tell_apart(self, first: int, second: int) -> str:
        """The remedies for two rows of one asset and date."""
        table, request, pair = self.table, self._request, np.array([first, second])

        def differs(position: int) -> bool:
            return len(set(texts(table.columns[position].take(pair)))) > 1

        offers = []
        accounts = accounts_in(table, self.key) if request.subject.listed else {}
        if any(map(differs, accounts.values())):
            return f"Name one account with {request.offer('account', *accounts)}"
        if names := [table.names[j] for j in headed_as_assets(table) if differs(j)]:
            offers.append(f"name the assets otherwise with {request.offer('asset', *names)}")
        if "weight" in request.subject.roles:
            offers.append(f"add them up with {request.offer('repeats', 'add')}")
        skip = request.offer("skip", f"row {table.lines[second]}")
        offers.append(f"leave one out with {skip}" if request.subject.listed else "remove one")
        remedy = ", or ".join(offers)
        return remedy[0].upper() + remedy[1:]


def _field_name(table: SourceTable, position: int, key: int) -> str:
    """A column's heading. Rows below the one that heads the assets give units."""
    named = [at for at, row in enumerate(table.header) if row[key] and row[position]]
    if not named:
        return table.heading(position) or f"column {position + 1}"
    name, *units = (row[position] for row in table.header[named[-1] :])
    return f"{name} (%)" if "%" in "".join(units) else name


def row_names(table: SourceTable, key: int, request: ReadRequest) -> tuple[np.ndarray, list[str]]:
    """Each row's asset, as a code into the distinct names."""
    codes, names = distinct(table.columns[key])
    if "" in names:
        line = table.lines[(codes == names.index("")).argmax()]
        raise request.refusal(f"row {line} names no asset. Name it or remove the row.")
    if all(re.fullmatch(r"\d+\.0", name) for name in names):  # codes that passed through floats
        names = [name.removesuffix(".0") for name in names]
    return codes, names


def unstacked(layout: LongLayout, request: ReadRequest, absent: float = np.nan) -> LongLayout:
    """With a column for each factor or feature, if it had a row for each."""
    table, roles = layout.table, layout.roles
    stacked = [j for j in roles.labels if j != roles.key and _STACKED.search(word(table.names[j]))]
    if len(layout.fields) > 1 or len(stacked) != 1:
        return layout
    kinds, names = distinct(table.columns[stacked[0]])
    days = np.zeros(len(kinds), int) if layout.dates is None else pd.factorize(layout.dates)[0]
    owners = days * len(layout.assets) + layout.codes
    _, firsts, rows = np.unique(owners, return_index=True, return_inverse=True)
    if pd.Index(rows * len(names) + kinds).has_duplicates:
        return layout
    request.require_size(len(firsts), len(names))
    values, marked = layout.numbers(layout.fields[0])
    columns = np.full((len(names), len(firsts)), absent, float)
    columns[kinds, rows] = values if marked is None else values / np.where(marked.ravel(), 100, 1)
    assets = text_column(layout.assets).take(layout.codes[firsts])
    table = SourceTable([["asset", *names]], [assets, *columns], table.lines[firsts])
    roles = Roles([], list(range(1, len(names) + 1)), [], [0], key=0)
    return LongLayout(table, roles, None if layout.dates is None else layout.dates[firsts], request)


def refuse_undated_values(lost: np.ndarray, lines: np.ndarray, request: ReadRequest) -> None:
    if lost.any():
        row = f"row {lines[lost.argmax()]}"
        remove = f"leave it out with {request.offer('skip', row)}"
        remove = remove if request.subject.listed else "remove it"
        raise request.refusal(f"{row} has values but no date. Date it or {remove}.")


class Pivot:
    """Where each of a column's values belongs among dates × assets."""

    def __init__(
        self,
        dates: np.ndarray | None,
        codes: np.ndarray,
        assets: list[str],
        lines: np.ndarray,
        request: ReadRequest,
        remedy: Callable[[int, int], str] = lambda *rows: "Remove one",
    ) -> None:
        self._assets, self._lines, self._request, self._remedy = assets, lines, request, remedy
        rows, self._dates = np.zeros(len(codes), int), None
        if dates is not None:
            rows, index = pd.factorize(dates, sort=True)
            self._dates = pd.DatetimeIndex(index, name="date")
        self._shape = (1 if self._dates is None else len(self._dates), len(assets))
        request.require_size(*self._shape)
        self._undated = rows < 0
        # Undated rows go to a spare row at the end.
        self._cells = rows * len(assets) + codes
        source = np.full((self._shape[0] + 1) * len(assets), -1)
        source[self._cells] = np.arange(len(codes))
        self._source = source[: -len(assets)].reshape(self._shape)
        self._repeats = np.flatnonzero(source[self._cells] != np.arange(len(codes)))
        self._repeats = self._repeats[~self._undated[self._repeats]]

    def spread(self, written: np.ndarray, marked: np.ndarray | None) -> ValueTable:
        refuse_undated_values(self._undated & ~np.isnan(written), self._lines, self._request)
        table = ValueTable(
            values=np.append(written, np.nan)[self._source],
            assets=self._assets,
            dates=self._dates,
            lines=self._lines[self._source.max(axis=1)],
            marked=None if marked is None else np.append(marked, False)[self._source],
        )
        if len(self._repeats):
            self._settle_repeats(table, written[self._repeats])
        return table

    def _settle_repeats(self, table: ValueTable, earlier: np.ndarray) -> None:
        rows, columns = np.divmod(self._cells[self._repeats], len(self._assets))
        kept = table.values[rows, columns]
        if self._request.adds_repeats:
            table.values[rows, columns] = np.nan_to_num(kept)
            np.add.at(table.values, (rows, columns), np.nan_to_num(earlier))
            names = dict.fromkeys(self._assets[j] for j in columns)
            self._request.warn(f"added up the rows that repeat {quoted(names)}.")
        # CRSP repeats a row for each distribution; only rows that disagree are a problem.
        elif (clashes := (kept != earlier) & ~(np.isnan(kept) & np.isnan(earlier))).any():
            at = int(clashes.argmax())
            pair = [self._repeats[at], self._source[rows[at], columns[at]]]
            first, second = self._lines[pair]
            when = "" if table.dates is None else f" for {table.when(rows[at])}"
            raise self._request.refusal(
                f"{shown(self._assets[columns[at]])} has two values{when}, in rows {first} "
                f"and {second}. {self._remedy(*pair)}."
            )
