"""What a reader returns, and how to know a frame when it comes back."""

import json
import zlib
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from diffxi.data.reader.periods import Spacing
from diffxi.data.reader.request import ReadRequest, counted
from diffxi.data.reader.stages import ValueTable

Values = TypeVar("Values", covariant=True)

_KIND_NAMES = {"gross": "gross returns", "log": "log returns"}


@dataclass(frozen=True)
class Parsed(Generic[Values]):
    """A file's values, and what the reader understood of them.

    Attributes:
        values: The values, in fractions unless they are scores.
        kind: The unit that the file is in, as given or inferred. Passed as `kind=`, it has a later
            file read the same way.
        periods_per_year: None if the rows are undated, intraday or irregular.
        frequency: How the rows are spaced: daily, monthly, intraday, irregular, undated and so on.
        summary: One line that says all this.
    """

    values: Values
    kind: str
    periods_per_year: float | None
    frequency: str
    summary: str


def as_parsed(
    table: ValueTable, spacing: Spacing, kind: str, request: ReadRequest
) -> Parsed[pd.DataFrame]:
    """The labelled values. Says what was understood, and gives the warnings held back."""
    per_year = request.periods_per_year or spacing.per_year
    per_year = None if per_year is None else float(per_year)
    rows, columns = table.values.shape
    missing = int(np.isnan(table.values).sum())
    size = counted(columns, "asset")
    # A list of assets is held as one undated row, which is not how its author sees it.
    if rows != 1 or table.dates is not None:
        size = f"{counted(rows, 'row')} × {size}"
    summary = request.report(
        size,
        "" if table.dates is None else f"{table.when(0)} to {table.when(-1)}",
        spacing.name + (f" ({per_year:g} a year)" if per_year else ""),
        f"read as {_KIND_NAMES.get(kind, kind)}"
        + (f" from {table.field}" if table.field not in ("", "value") else ""),
        counted(missing, "missing value") if missing else "",
    )
    frame = pd.DataFrame(table.values, index=table.dates, columns=table.assets, copy=False)
    return Parsed(frame, kind, per_year, spacing.name, summary)


def stamp(parsed: Parsed[pd.DataFrame], table: ValueTable) -> None:
    """Give the frame the attributes that users read, and that show it to be a result."""
    # Undated rows are matched by their place in the table, if they are simply its rows in order.
    in_order = parsed.kind != "prices" and (np.diff(table.lines) == 1).all()
    parsed.values.attrs = {
        "periods_per_year": parsed.periods_per_year,
        "summary": parsed.summary,
        "frequency": parsed.frequency,
        "scores": parsed.kind == "scores",
        "empty_rows_above": int(table.lines[0]) - table.top if in_order else None,
        "checksum": _checksum(parsed.values),
    }


def delistings(table: ValueTable, source: object) -> str:
    """The date of the last return of each asset that is marked as delisted, as JSON.

    pandas copies a frame's attributes at every step, and text costs nothing to copy.
    """
    marks = json.loads(getattr(source, "attrs", {}).get("delistings", "{}")) | dict(
        table.delistings or {}
    )
    if not marks or table.dates is None:
        return "{}"
    last_rows = len(table.values) - 1 - (~np.isnan(table.values[::-1])).argmax(axis=0)
    last_dates = dict(zip(table.assets, table.dates[last_rows], strict=True))
    ended = [k for k, x in marks.items() if k in last_dates and pd.Timestamp(x) <= table.dates[-1]]
    return json.dumps({name: str(last_dates[name]) for name in ended})


def earlier_result(source: object) -> Parsed[pd.DataFrame] | None:
    """A copy of a frame that is a result as it was returned. Its attrs survive `frame * 100`."""
    if not isinstance(source, pd.DataFrame) or "checksum" not in source.attrs:
        return None
    if (source.dtypes != np.float64).any() or source.attrs["checksum"] != _checksum(source):
        return None
    copy, facts = source.copy(), source.attrs
    copy.attrs["empty_rows_above"] = 0  # its rows now are all that there is of its table
    kind = "scores" if facts.get("scores") else "fractions"
    return Parsed(
        copy, kind, facts["periods_per_year"], facts.get("frequency", ""), facts["summary"]
    )


def with_remembered_year(spacing: Spacing, source: object) -> Spacing:
    """Keep an earlier result's periods a year, unless its rows have been thinned out since."""
    earlier = source.attrs.get("periods_per_year") if isinstance(source, pd.DataFrame) else None
    if not isinstance(earlier, int | float) or not 0 < earlier < np.inf:
        return spacing
    fits = spacing.per_year is None or 0.6 < earlier / spacing.per_year < 1.6
    return spacing._replace(per_year=earlier) if fits else spacing


def _checksum(frame: pd.DataFrame) -> int:
    labels = repr((frame.columns.tolist(), frame.index.dtype, frame.index.name)).encode()
    checksum = zlib.crc32(frame.index.to_numpy().tobytes(), zlib.crc32(labels))
    return zlib.crc32(np.ascontiguousarray(frame.to_numpy().T).data, checksum)
