"""A labelled square matrix, from the same containers and numbers as returns."""

import numpy as np
import pandas as pd

from diffxi import size_limits
from diffxi.data.reader.cells import as_text, is_number
from diffxi.data.reader.containers import Sheet
from diffxi.data.reader.cutting import frame_table
from diffxi.data.reader.numbers import read_numbers
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import Grid, SourceTable, text_column, texts
from diffxi.errors import quoted

_LAYOUT = "Put the assets' names in the first row and the first column."


def square_matrix(sheets: list[Sheet], request: ReadRequest) -> pd.DataFrame:
    if not sheets:
        raise request.refusal(f"it holds no matrix. {_LAYOUT}")
    if len(sheets) > 1:
        request.warn(f"took {shown(sheets[0][0])}, the first of {len(sheets)} sheets.")
    content = sheets[0][1]
    table = _cut(content, request) if isinstance(content, Grid) else _framed(content, request)
    names, labels = table.header[-1][1:], texts(table.columns[0])
    request.require_within(len(names), size_limits.MAX_ASSETS, "assets")
    if len(names) != len(labels):
        raise request.refusal(
            f"it has {len(labels)} rows and {len(names)} columns, so it is not square. {_LAYOUT}"
        )
    for side in (names, labels):
        if repeated := pd.Index(side)[pd.Index(side).duplicated()].tolist():
            raise request.refusal(f"{quoted(repeated)} appears twice. Name each asset once.")
    if odd := sorted(set(names) ^ set(labels)):
        raise request.refusal(f"{quoted(odd)} names a row or a column, but not both. {_LAYOUT}")
    values, marked = read_numbers(table, list(range(1, len(names) + 1)), names, request)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise request.refusal(
            f"there is no finite number for {shown(labels[row])} and {shown(names[column])}, in "
            f"row {table.lines[row]}. Fill in the whole matrix."
        )
    values = values if marked is None else np.where(marked, values / 100, values)
    return pd.DataFrame(values, index=labels, columns=names)[labels]


def _framed(frame: pd.DataFrame, request: ReadRequest) -> SourceTable:
    if isinstance(frame.index, pd.RangeIndex) and frame.shape[1] == len(frame) + 1:
        frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    elif isinstance(frame.index, pd.RangeIndex) and frame.shape[1] == len(frame):
        frame = frame.set_axis(frame.columns)
    if frame.index.nlevels > 1:
        raise request.refusal(f"its index has several levels. {_LAYOUT}")
    return frame_table(frame.rename(index=as_text, columns=as_text), request)


def _cut(grid: Grid, request: ReadRequest) -> SourceTable:
    widest = grid.filled.max(initial=0)
    # Titles and notes are narrower than the header, which may lack only its corner.
    wide = np.flatnonzero((grid.filled >= widest - 1) & (grid.filled > (widest > 2)))
    if len(wide) < 2:
        raise request.refusal(f"it holds no matrix. {_LAYOUT}")
    header, body = grid.row(wide[0]), np.arange(wide[0] + 1, wide[-1] + 1)
    body = body[grid.filled[body] > 0]
    names = [name for name in header if name]
    if any(is_number(name) and not name.isdecimal() for name in names):
        raise request.refusal(f"row {grid.lines[wide[0]]} holds no names. {_LAYOUT}")
    width = int(grid.lengths[body].max())
    request.require_size(len(body), width)
    columns = [grid.column(position, body) for position in range(width)]
    columns = [column for column in columns if column.unique().to_pylist() != [""]]
    if len(columns) == len(names) == len(body):  # names above only
        columns.insert(0, text_column(names))
    names = names[1:] if len(names) == len(columns) else names
    if len(names) != len(columns) - 1:
        raise request.refusal(f"it has {len(names)} names over {len(columns)} columns. {_LAYOUT}")
    return SourceTable([["", *names]], columns, grid.lines[body], separator=grid.separator)
