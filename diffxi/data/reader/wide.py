"""A table with a row for each date, and a column for each asset or each field of one."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import is_missing
from diffxi.data.reader.dates import read_dates
from diffxi.data.reader.headings import ColumnName, kind_hint, name_columns
from diffxi.data.reader.long import Pivot, refuse_undated_values
from diffxi.data.reader.numbers import read_numbers
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.roles import Roles, steps
from diffxi.data.reader.stages import SourceTable, ValueTable, texts
from diffxi.data.reader.vocabulary import is_date_heading
from diffxi.errors import quoted


@dataclass
class WideLayout:
    table: SourceTable
    roles: Roles
    dates: np.ndarray | None
    names: dict[int, ColumnName]  # by position
    lone_asset: str
    request: ReadRequest

    @classmethod
    def under_header(
        cls,
        table: SourceTable,
        roles: Roles,
        dates: np.ndarray | None,
        lone_asset: str,
        wanted: str | None,
        request: ReadRequest,
    ) -> Self:
        # Where each asset has dates of its own, its name often stands over the dates.
        over = roles.dated if _dated_apart(roles) else []
        header = [
            [row[j] or (row[j - 1] if j - 1 in over else "") for j in roles.values]
            for row in table.header
        ]
        header = [row for row in header if any(row)]
        if len(header) == 1 and not all(header[0]):
            nameless = [j for j, name in zip(roles.values, header[0], strict=True) if not name]
            _check_nameless(table, nameless[-1], request)
        names = name_columns(header or [[""] * len(roles.values)], lone_asset, wanted, request)
        by_position = dict(zip(roles.values, names, strict=True))
        return cls(table, roles, dates, by_position, lone_asset, request)

    @property
    def assets(self) -> list[str]:
        return list(dict.fromkeys(name.asset for name in self.names.values()))

    @property
    def fields(self) -> list[str]:
        """A table that names only assets has one field: "", or "value" in a desk's file."""
        return list(dict.fromkeys(name.field for name in self.names.values()))

    def swapped(self) -> Self:
        """The layout in which what were taken for assets are fields."""
        names = {j: ColumnName(f or self.lone_asset, a) for j, (a, f) in self.names.items()}
        return replace(self, names=names)

    def read(self, field: str) -> ValueTable:
        table, request = self.table, self.request
        assets, positions = self._columns_of(field)
        values, marked = read_numbers(table, positions, assets, request)
        headings = [name for j in positions[:50] for name in table.headings(j)]
        wide = ValueTable(values, assets, None, table.lines, marked, top=table.top)
        if self.dates is None:
            wide = self._in_counted_order(wide)
        elif _dated_apart(self.roles):
            wide = self._on_own_dates(wide, positions)
        else:
            undated = np.isnat(self.dates)
            wide.dates = pd.DatetimeIndex(self.dates, name="date")
            if undated.any():
                refuse_undated_values(undated & ~np.isnan(values).all(axis=1), wide.lines, request)
                wide = wide.rows(~undated)
        return replace(wide, field=field, hint=kind_hint(field, [table.title, *headings]))

    def _columns_of(self, field: str) -> tuple[list[str], list[int]]:
        owners = {j: name.asset for j, name in self.names.items() if name.field == field}
        counts = Counter(owners.values())
        assets = self.request.choose_assets(list(counts))
        if repeated := [asset for asset in assets if counts[asset] > 1]:
            raise self.request.refusal(
                f"more than one column is called {quoted(repeated)}. Give each asset its own name"
                f"{self.request.or_leave_out(len(repeated) < len(assets))}."
            )
        positions = {asset: j for j, asset in owners.items()}
        return assets, [positions[asset] for asset in assets]

    def _on_own_dates(self, wide: ValueTable, positions: list[int]) -> ValueTable:
        """Each column's values on the dates that stand nearest to its left."""
        dated, lines = self.roles.dated, self.table.lines
        own = {j: read_dates(self.table.columns[j], lines, self.request) for j in dated}
        nearest = [max((d for d in dated if d < j), default=dated[0]) for j in positions]
        codes = np.repeat(np.arange(len(positions)), len(lines))
        dates = np.concatenate([own[d] for d in nearest])
        pivot = Pivot(dates, codes, wide.assets, np.tile(lines, len(positions)), self.request)
        marked = None if wide.marked is None else wide.marked.ravel(order="F")
        return pivot.spread(wide.values.ravel(order="F"), marked)

    def _in_counted_order(self, wide: ValueTable) -> ValueTable:
        """Undated rows whose periods count down come newest first. Row numbers prove nothing."""
        counters = self.roles.counters
        if not counters or steps(self.table, counters[-1]) != {-1}:
            return wide
        if is_date_heading(self.table.heading(counters[-1])):
            return wide.rows(slice(None, None, -1))
        self.request.warn("its row numbers count down, but the top row was taken as the oldest.")
        return wide


def _dated_apart(roles: Roles) -> bool:
    """Whether each asset has a column of dates of its own."""
    return len(roles.dated) > 1 and all(j + 1 in roles.values for j in roles.dated)


def _check_nameless(table: SourceTable, position: int, request: ReadRequest) -> None:
    cells = texts(table.columns[position])
    filled = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    if position == len(table.columns) - 1 or 2 * len(filled) < len(cells):
        raise request.refusal(
            f"{shown(cells[filled[0]])} in row {table.lines[filled[0]]} stands in column "
            f"{position + 1}, which has no name. Name the column, or remove the extra cell."
        )
    request.warn(f"column {position + 1} has no name, so one was made up.")
