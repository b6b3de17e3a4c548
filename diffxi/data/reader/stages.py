"""What passes from step to step: cells, then headed columns, then dates × assets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import as_text
from diffxi.data.reader.request import shown
from diffxi.data.reader.threads import mapped
from diffxi.errors import quoted

if TYPE_CHECKING:
    import pyarrow as pa

# Text stays in Arrow's memory: a Python string for every cell would be most of the run time.
Column: TypeAlias = "np.ndarray | pa.Array"
_BAND = 8192  # rows
# diffxi's own files put an apostrophe before a name such as @ES, which a spreadsheet would run.
_ESCAPED_FORMULA = r"^'( *[=+\-@'])"
# Japanese files write figures in full width. Names that have letters stay as they are written.
_WIDE_DIGITS = [digit.encode() for digit in "０１２３４５６７８９"]
_WIDE_FIGURE = r"^[\p{Nd}\p{P}\p{S}\p{Z}年月日円]+$"


def text_column(cells: Sequence[str]) -> pa.Array:
    import pyarrow as pa

    return pa.array(cells, pa.large_string())


def bytes_of(column: pa.Array) -> bytes:
    """All of a column's text. One look there spares most columns most passes over their cells."""
    return bytes(column.buffers()[2] or b"")


def texts(column: Column) -> list[str]:
    if isinstance(column, np.ndarray):
        return [as_text(value) for value in column.tolist()]
    return column.to_pylist()


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` positions, evenly spread over `count`."""
    taken = min(count, most)
    return np.arange(taken) * (count - 1) // max(taken - 1, 1)


def distinct(column: Column) -> tuple[np.ndarray, list[str]]:
    """A column as codes into its distinct cells, in order of first appearance."""
    if isinstance(column, np.ndarray):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return codes, texts(values)
    encoded = column.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


@dataclass
class Grid:
    """The cells of a text file or a sheet, row after row. Rows may differ in length."""

    cells: pa.Array
    starts: np.ndarray  # row i is the cells from starts[i] up to starts[i + 1]
    lines: np.ndarray  # each row's number, as an editor shows it
    separator: str | None = None  # None for a workbook

    @classmethod
    def from_rows(cls, rows: Any, first_number: int = 1, separator: str | None = None) -> Grid:
        """`rows` are lists of text, as Python's or as Arrow's."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if not isinstance(rows, pa.Array):
            rest = iter(rows)  # a band at a time, since Python's strings are large
            bands = chain([[]], iter(lambda: list(islice(rest, _BAND // 16)), []))
            rows = pa.concat_arrays([pa.array(band, pa.list_(pa.large_string())) for band in bands])
        cells, starts = rows.values, rows.offsets.to_numpy().astype(np.int64)
        written = bytes_of(cells)
        if not written.isascii() or any(space in written for space in b" \t\n"):
            cells = pc.utf8_trim_whitespace(cells)
        if b"\xef\xbc" in written and any(digit in written for digit in _WIDE_DIGITS):
            is_figure = pc.match_substring_regex(cells, _WIDE_FIGURE)
            cells = pc.if_else(is_figure, pc.utf8_normalize(cells, "NFKC"), cells)
        if b"'" in written:
            cells = pc.replace_substring_regex(cells, _ESCAPED_FORMULA, r"\1")
        return cls(cells, starts, np.arange(len(rows)) + first_number, separator)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def filled(self) -> np.ndarray:
        """How many cells of each row are not blank."""
        import pyarrow.compute as pc

        blanks = np.flatnonzero(pc.binary_length(self.cells).to_numpy() == 0)
        return self.lengths - np.diff(np.searchsorted(blanks, self.starts))

    def row(self, index: int) -> list[str]:
        return self.cells[self.starts[index] : self.starts[index + 1]].to_pylist()

    def column(self, position: int, rows: np.ndarray) -> pa.Array:
        import pyarrow as pa

        places, short = self.starts.take(rows) + position, self.lengths.take(rows) <= position
        if short.any():
            return self.cells.take(pa.array(places, mask=short)).fill_null("")
        return self.cells.take(places)

    def columns(self, width: int, rows: np.ndarray) -> list[Column]:
        """The first `width` columns. A band of rows at a time stays in the processor's cache."""
        import pyarrow as pa

        bands = np.array_split(rows, len(rows) // _BAND + 1)
        cuts = [(position, band) for band in bands for position in range(width)]
        pieces = list(mapped(lambda cut: self.column(*cut), cuts, width * len(rows)))
        return [pa.concat_arrays(pieces[position::width]) for position in range(width)]


@dataclass
class SourceTable:
    header: list[list[str]]  # top to bottom, each as long as `columns`
    columns: list[Column]  # floats, datetimes or text
    lines: np.ndarray  # each row's number, for messages
    title: str = ""
    separator: str | None = None  # None where numbers were stored as numbers
    indexed: int = 0  # how many leading columns were a frame's index
    top: int = 1  # the number of the first row under the header, even if that row is empty
    caption: str = ""  # the lone cell that stands nearest above the header, if any
    preamble: str = ""  # all that stands above the values, a line for each row

    def headings(self, position: int) -> list[str]:
        return [row[position] for row in self.header if row[position]]

    def heading(self, position: int) -> str:
        """The heading nearest to the values, or "" if there is none."""
        return "".join(self.headings(position)[-1:])

    @cached_property
    def names(self) -> list[str]:
        """What messages and --read call each column: its top heading, or more if it shares that."""
        names = ["".join(self.headings(j)[:1]) for j in range(len(self.columns))]
        whole = [" ".join(self.headings(j)) for j in range(len(names))]
        for longer in (whole, [f"{name} column {j}".strip() for j, name in enumerate(whole, 1)]):
            counts = Counter(names)
            names = [n if n and counts[n] == 1 else longer[j] for j, n in enumerate(names)]
        return names

    def sample(self, position: int, most: int = 12) -> list[str]:
        return texts(self.columns[position].take(spread(len(self.lines), most)))

    def rows(self, chosen: np.ndarray) -> SourceTable:
        columns = [column.take(chosen) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[chosen])


@dataclass
class ValueTable:
    values: np.ndarray  # (rows, assets), NaN where missing
    assets: list[str]
    dates: pd.DatetimeIndex | None
    lines: np.ndarray  # each row's number, for messages
    marked: np.ndarray | None = None  # where a value was written with %
    hint: str | None = None  # what the headings say: prices, returns, percent or log
    field: str = ""  # the one that was taken, such as Adj Close
    top: int = 1  # as in SourceTable
    listed: bool = False  # whether it was a list on one date
    kind: str | None = None  # once the table itself has shown it
    delistings: Mapping[str, pd.Timestamp] | None = None  # the dates that the file marks as such

    def rows(self, chosen: np.ndarray | slice) -> ValueTable:
        return replace(
            self,
            values=self.values[chosen],
            dates=None if self.dates is None else self.dates[chosen],
            lines=self.lines[chosen],
            marked=None if self.marked is None else self.marked[chosen],
        )

    def columns(self, chosen: np.ndarray) -> ValueTable:
        if chosen.dtype == bool and chosen.all():
            return replace(self)
        return replace(
            self,
            values=self.values[:, chosen],
            assets=np.array(self.assets, object)[chosen].tolist(),
            marked=None if self.marked is None else self.marked[:, chosen],
        )

    def names(self, chosen: np.ndarray) -> str:
        return quoted((self.assets[j] for j in np.flatnonzero(chosen)), 5)

    def when(self, row: int) -> str:
        if self.dates is None:
            return f"row {self.lines[row]}"
        return str(self.dates[row]).removesuffix(" 00:00:00")

    def first(self, where: np.ndarray, verb: str = "") -> str:
        """The first flagged cell, as "'Tech' is -3.5 at 2017-06-30"."""
        row, column = np.unravel_index(where.argmax(), where.shape)
        verb = verb or f"is {self.values[row, column]:g}"
        lone = self.dates is None and len(self.values) == 1
        return f"{shown(self.assets[column])} {verb}{'' if lone else f' at {self.when(int(row))}'}"

    def lifetimes(self) -> np.ndarray:
        """The cells from each asset's first value to its last."""
        held = ~np.isnan(self.values)
        return np.logical_or.accumulate(held) & np.logical_or.accumulate(held[::-1])[::-1]
