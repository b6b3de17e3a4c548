"""The frame that a reader returns, and how to know it when it comes back."""

import zlib

import numpy as np
import pandas as pd

from diffxi.data.reader.model import Panel
from diffxi.data.reader.periods import Frequency
from diffxi.data.reader.request import Request, counted
from diffxi.errors import printable

_KIND_NAMES = {"gross": "gross returns", "log": "log returns"}


def as_frame(panel: Panel, frequency: Frequency, kind: str, request: Request) -> pd.DataFrame:
    """The labelled returns. Says what was understood, and gives the notices held back."""
    per_year = request.periods_per_year or frequency.per_year
    rows, columns = panel.values.shape
    missing = int(np.isnan(panel.values).sum())
    facts = [
        f"{counted(rows, 'row')} × {counted(columns, 'asset')}",
        "" if panel.dates is None else f"{panel.when(0)} to {panel.when(-1)}",
        frequency.name + (f" ({per_year:g} a year)" if per_year else ""),
        f"read as {_KIND_NAMES.get(kind, kind)}" + (f" from {panel.field}" if panel.field else ""),
        counted(missing, "missing value") if missing else "",
    ]
    summary = printable(f"{request.source}: {', '.join(filter(None, facts))}")
    frame = pd.DataFrame(panel.values, index=panel.dates, columns=panel.assets, copy=False)
    frame.attrs = {
        "periods_per_year": None if per_year is None else float(per_year),
        "summary": summary,
        "empty_rows_above": _empty_rows_above(panel, kind),
        "checksum": _checksum(frame),
    }
    request.report(summary)
    return frame


def _empty_rows_above(panel: Panel, kind: str) -> int | None:
    """What places undated rows in their table, or None if they are not simply its rows in order."""
    in_order = kind != "prices" and (np.diff(panel.numbers) == 1).all()
    return int(panel.numbers[0]) - panel.top if in_order else None


def is_unchanged(frame: pd.DataFrame) -> bool:
    """Whether a frame is a result as it was returned. Its attrs would survive `frame * 100`."""
    if "checksum" not in frame.attrs or (frame.dtypes != np.float64).any():
        return False
    return frame.attrs["checksum"] == _checksum(frame)


def copy_of(frame: pd.DataFrame) -> pd.DataFrame:
    """An unchanged result read again, whose rows now are all that there is of its table."""
    copy = frame.copy()
    copy.attrs["empty_rows_above"] = 0
    return copy


def with_remembered_year(frequency: Frequency, source: object) -> Frequency:
    """Keep an earlier result's periods a year, unless its rows have been thinned out since."""
    earlier = source.attrs.get("periods_per_year") if isinstance(source, pd.DataFrame) else None
    if not isinstance(earlier, int | float) or not 0 < earlier < np.inf:
        return frequency
    fits = frequency.per_year is None or 0.6 < earlier / frequency.per_year < 1.6
    return frequency._replace(per_year=earlier) if fits else frequency


def _checksum(frame: pd.DataFrame) -> int:
    labels = repr((frame.columns.tolist(), frame.index.dtype, frame.index.name)).encode()
    checksum = zlib.crc32(frame.index.to_numpy().tobytes(), zlib.crc32(labels))
    return zlib.crc32(np.ascontiguousarray(frame.to_numpy().T).data, checksum)
