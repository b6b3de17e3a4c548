"""A table with a row for each date and asset, and a column for each field."""

import re

import numpy as np
import pandas as pd

from diffxi.data.reader.headings import kind_hint
from diffxi.data.reader.numbers import read_numbers
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.roles import Roles
from diffxi.data.reader.stages import SourceTable, ValueTable, distinct, texts
from diffxi.errors import quoted


class LongLayout:
    def __init__(
        self, table: SourceTable, roles: Roles, dates: np.ndarray | None, request: ReadRequest
    ) -> None:
        codes, names = row_names(table, roles, request)
        self.assets = request.choose_assets(names)
        self.fields = [_field_name(table, j, roles) for j in roles.values]
        unread = set(range(table.indexed, len(table.columns))) - {*roles.dated, *roles.values}
        self.unread = [table.heading(j) for j in sorted(unread - {roles.key}) if table.heading(j)]
        if request.assets is not None:
            codes = pd.Index(self.assets).get_indexer(pd.Index(names))[codes]
            rows = np.flatnonzero(codes >= 0)
            table, codes = table.rows(rows), codes[rows]
            dates = None if dates is None else dates[rows]
        self._table, self._positions, self._request = table, roles.values, request
        self._pivot = Pivot(dates, codes, self.assets, table.lines, request)

    def read(self, field: str) -> ValueTable:
        table, position = self._table, self._positions[self.fields.index(field)]
        values, marked = read_numbers(
            table, [position], self.assets, self._request, owners=self._pivot.codes
        )
        wide = self._pivot.spread(values.ravel(), marked)
        wide.field, wide.hint = field, kind_hint(field, [table.title])
        return wide


def _field_name(table: SourceTable, position: int, roles: Roles) -> str:
    """A column's heading. Rows below the one that heads the assets give units."""
    key = position if roles.key is None else roles.key
    named = [at for at, row in enumerate(table.header) if row[key] and row[position]]
    if not named:
        return table.heading(position) or f"column {position + 1}"
    name, *units = (row[position] for row in table.header[named[-1] :])
    return f"{name} (%)" if "%" in "".join(units) else name


def row_names(
    table: SourceTable, roles: Roles, request: ReadRequest
) -> tuple[np.ndarray, list[str]]:
    """Each row's asset, as a code into the distinct names."""
    assert roles.key is not None
    codes, names = distinct(table.columns[roles.key])
    others = [j for j in roles.labels if j != roles.key]
    if "" in names and others and request.subject.additive:
        # A statement gives cash and the total a description, but no ticker.
        pairs = zip(texts(table.columns[roles.key]), texts(table.columns[others[0]]), strict=True)
        codes, found = pd.factorize(np.array([name or other for name, other in pairs], object))
        names = found.tolist()
    if "" in names:
        line = table.lines[(codes == names.index("")).argmax()]
        raise request.refusal(f"row {line} names no asset. Name it or remove the row.")
    if all(re.fullmatch(r"\d+\.0", name) for name in names):  # codes that passed through floats
        names = [name.removesuffix(".0") for name in names]
    return codes, names


def refuse_undated_values(lost: np.ndarray, lines: np.ndarray, request: ReadRequest) -> None:
    if lost.any():
        raise request.refusal(
            f"row {lines[lost.argmax()]} has values but no date. Date it or remove it."
        )


class Pivot:
    """Where each of a column's values belongs among dates × assets."""

    def __init__(
        self,
        dates: np.ndarray | None,
        codes: np.ndarray,
        assets: list[str],
        lines: np.ndarray,
        request: ReadRequest,
    ) -> None:
        self.codes, self._assets, self._lines, self._request = codes, assets, lines, request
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
        if self._request.subject.additive:
            table.values[rows, columns] = np.nan_to_num(kept)
            np.add.at(table.values, (rows, columns), np.nan_to_num(earlier))
            names = dict.fromkeys(self._assets[j] for j in columns)
            self._request.warn(f"added up the rows that repeat {quoted(names)}.")
        # CRSP repeats a row for each distribution; only rows that disagree are a problem.
        elif (clashes := (kept != earlier) & ~(np.isnan(kept) & np.isnan(earlier))).any():
            at = int(clashes.argmax())
            first, second = self._lines[[self._repeats[at], self._source[rows[at], columns[at]]]]
            when = "" if table.dates is None else f" for {table.when(rows[at])}"
            raise self._request.refusal(
                f"{shown(self._assets[columns[at]])} has two values{when}, in rows {first} "
                f"and {second}. Remove one."
            )
