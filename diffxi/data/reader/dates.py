"""Find the column of dates and read it as a whole."""

import contextlib
import datetime as dt
import re

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import (
    DateParts,
    WrittenDate,
    is_date,
    is_missing,
    is_number,
    resembles_date,
    word,
    written_date,
)
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import Column, SourceTable, distinct, text_column, texts
from diffxi.data.reader.vocabulary import ASSET_CODES, is_date_heading

_ORDERS = ("day-first", "month-first", "year-first")
_DAY = 86_400
_HALF_DAY = np.timedelta64(12, "h")
_PLAIN_ISO = re.compile(r"(19|20)\d\d-\d\d-\d\d", re.ASCII)
_IN_UTC = re.compile(r"(Z|UTC|GMT|\+00:?00)$|^\d{9}")


def find_date_columns(table: SourceTable) -> list[int]:
    """Positions of the columns that hold dates, those headed as such first."""
    headed: list[int] = []
    spelled: list[int] = []
    guessed: list[int] = []
    for position, column in enumerate(table.columns):
        named = any(map(is_date_heading, table.headings(position)))
        leads = position <= table.indexed or (position == 1 and not any(table.headings(0)))
        coded = word(table.heading(position)) in ASSET_CODES and len(table.header) == 1
        opening = texts(column[:1])[0]
        if not (named or leads) and re.fullmatch(r"-?\d*[.,]\d+%?|nan", opening):
            continue
        cells = [cell for cell in table.sample(position) if not is_missing(cell)]
        if _is_typed(column) or 2 * sum(map(is_date, cells)) >= len(cells) > 0:
            (headed if named else spelled).append(position)
        elif not coded and _are_numbered_dates(column, cells, named, leads):  # 200011 is a share
            (headed if named else guessed).append(position)
    return headed + spelled or guessed[:1]


def _is_typed(column: Column) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind == "M"


def _are_numbered_dates(column: Column, sample: list[str], named: bool, leads: bool) -> bool:
    """Whether numbers are dates. Without a heading, their spacing must tell them from prices."""
    if not (named or leads or all(cell.removesuffix(".0").isdecimal() for cell in sample)):
        return False
    valid = [cell for cell in sample if _parse(cell)]
    if not sample or 2 * len(valid) < len(sample):
        return False
    if named:
        return True
    cells = distinct(column[:200])[1]
    months = all(re.fullmatch(r"\d{4}\.\d\d?|\d\d?\.\d{4}", cell) for cell in cells)
    if months and len(cells) >= 12:
        return leads and all(map(_parse, cells))
    if not all(re.fullmatch(r"\d+(\.0)?", cell) for cell in valid):
        return False
    if all(len(cell) in (6, 8) and cell[:2] in ("18", "19", "20") for cell in valid):
        return 10 * len(valid) >= 8 * len(sample) and (leads or len(set(valid)) >= 6)
    if not leads or len(cells) < 3 or not all(map(_parse, cells)):
        return False
    steps = np.diff(pd.to_numeric(cells, errors="coerce"))
    if len(valid[0]) == 4:
        return bool((steps == 1).all() or (steps == -1).all())
    one_way = (steps > 0).all() or (steps < 0).all()
    if len(valid[0]) == 5:  # Excel's days since 1970, say; lower numbers may well count rows
        return bool(one_way and np.ptp(steps) <= 6 and max(map(float, valid)) > 25_569)
    return bool(one_way)


def _parse(cell: str) -> WrittenDate | None:
    return written_date(cell) or _from_number(cell)


def _with_octobers(cells: list[str]) -> list[str]:
    """Stored as a number, the month 2015.10 loses its zero. 2015.09 beside it shows that."""
    if not any(cell[4:6] == ".0" and len(cell) == 7 for cell in cells):
        return cells
    return [cell + "0" if cell[4:] == ".1" else cell for cell in cells]


def _from_number(cell: str) -> WrittenDate | None:
    """Excel's count of days, or Unix time in seconds, or in thousandths or less."""
    if not re.fullmatch(r"(\d{5}|\d{9,19})(\.\d+)?|\d\.\d+e\+1\d", cell):
        return None
    number = float(cell)
    while number > 1e10:
        number /= 1000
    if number < 80_000:
        moment = dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(number * _DAY))
    elif 1e8 < number < 5e9:
        moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=number)
    else:
        return None
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second
    return WrittenDate({"any": DateParts(moment.year, moment.month, moment.day)}, seconds)


def join_date_parts(table: SourceTable) -> SourceTable:
    """Make one column of dates from columns headed Year, Month and perhaps Day."""
    if not table.header:
        return table
    words = [word(name) for name in table.header[-1]]
    parts = [words.index(part) for part in ("year", "month", "day") if part in words]
    if not {"year", "month"} <= set(words):
        return table
    kept = [position for position in range(len(words)) if position not in parts]
    header = [[row[position] for position in kept] for row in table.header]
    columns = [table.columns[position] for position in kept]
    if not any(is_date(table.sample(position, 1)[0]) for position in kept):
        cells = zip(*(texts(table.columns[position]) for position in parts), strict=True)
        header = [[*row, "Date"] for row in header]
        columns.append(text_column(["-".join(each) for each in cells]))
    indexed = sum(position < table.indexed for position in kept)
    return SourceTable(header, columns, table.lines, table.title, table.separator, indexed)


def read_dates(column: Column, lines: np.ndarray, request: ReadRequest) -> np.ndarray:
    """The column as datetimes, with NaT where it is blank."""
    if _is_typed(column):
        codes, moments = pd.factorize(np.asarray(column), use_na_sentinel=False)
        return _without_needless_times(moments, moments)[codes]
    codes, cells = distinct(column)
    if all(map(_PLAIN_ISO.fullmatch, cells)):  # the commonest case, many times faster
        with contextlib.suppress(ValueError):
            return np.array(cells, "M8[us]")[codes]
    cells = _with_octobers(cells)
    present = [i for i, cell in enumerate(cells) if not is_missing(cell)]

    def place(at: int) -> str:
        return f"{shown(cells[present[at]])} in row {lines[(codes == present[at]).argmax()]}"

    written = []
    for at, i in enumerate(present):
        date = _parse(cells[i])
        if date is None:
            raise request.refusal(f"{place(at)} is not a date. Write it as YYYY-MM-DD.")
        written.append(date)
    doubted = [at for at, date in enumerate(written) if "any" not in date.readings]
    misfits = {
        order: [at for at in doubted if order not in written[at].readings]
        for order in ([request.date_order] if request.date_order else _ORDERS)
    }
    if all(misfits.values()):
        reasons = (f"{place(at[0])} is not {order}" for order, at in list(misfits.items())[:2])
        remedy = "Write every date as YYYY-MM-DD"
        for other in _ORDERS[:2]:
            if all(other in written[at].readings for at in doubted):
                remedy += f", or use {request.option('date_order', other)}"
        raise request.refusal(f"{', and '.join(reasons)}. {remedy}.")
    orders = [order for order, at in misfits.items() if not at][: None if doubted else 1]
    days = _most_regular({order: _days(written, order) for order in orders}, cells)
    if days is None:
        raise request.refusal(
            f"dates such as {place(doubted[-1])} can be read with the day or the month first. "
            f"Say which with {request.option('date_order', 'day-first', 'month-first')}."
        )
    clock = np.array([(date.seconds, date.offset) for date in written], "m8[s]").reshape(-1, 2)
    moments = np.full(len(cells), np.datetime64("NaT", "us"))
    local = days + clock[:, 0]
    if present and _IN_UTC.search(cells[present[0]]) and _eastern_midnights(local):
        local += _HALF_DAY
    moments[present] = _without_needless_times(local, local - clock[:, 1])
    return moments[codes]


def _without_needless_times(local: np.ndarray, absolute: np.ndarray) -> np.ndarray:
    """Local calendar dates, unless the data is intraday."""
    days = local.astype("M8[D]")
    intraday = len(np.unique(absolute)) > 1.5 * len(np.unique(days))
    return absolute if intraday else days.astype(local.dtype)


def _eastern_midnights(moments: np.ndarray) -> bool:
    """Whether times in UTC are midnights further east, whose Monday begins on Sunday."""
    written, nearest = moments.astype("M8[D]"), (moments + _HALF_DAY).astype("M8[D]")
    daily = len(np.unique(nearest.astype(int) % 7)) == 5  # every weekday occurs
    return bool(daily and np.is_busday(nearest).all() and not np.is_busday(written).all())


def _days(written: list[WrittenDate], order: str) -> np.ndarray:
    readings = [date.readings.get("any") or date.readings[order] for date in written]
    years = np.array([reading.year for reading in readings], int)
    if (short := years < 100).any():
        # A series may cross any pivot year, so centuries follow from one row to the next.
        full = years[short] + np.where(years[short] < 69, 2000, 1900)
        full = np.unwrap(full, discont=90, period=100)
        years[short] = full - 100 * (full.max() > dt.date.today().year + 10)
    months, days = np.array([reading[1:] for reading in readings], int).reshape(-1, 2).T
    month = ((years.clip(1, 9999) - 1970) * 12 + months - 1).astype("M8[M]")
    last = (month + 1).astype("M8[D]") - 1
    return np.where(days == 0, last, np.minimum(month.astype("M8[D]") + days - 1, last))


def _most_regular(readings: dict[str, np.ndarray], cells: list[str]) -> np.ndarray | None:
    """The reading whose dates are evenly spaced and in order, or None if that is no guide."""
    faults = {order: _irregularity(days) for order, days in readings.items()}
    fewest = min(faults.values())
    best = [order for order in readings if faults[order] == fewest]
    if len(best) > 1 and "year-first" in best:
        best.remove("year-first")
    # Nobody puts the month first between points.
    dotted = all(re.match(r"\d+\.", cell) for cell in cells if cell)
    alike = all(np.array_equal(readings[order], readings[best[0]]) for order in best)
    return readings[best[0]] if alike or dotted else None


def _irregularity(days: np.ndarray) -> int:
    steps = np.diff(days).astype(int)
    gaps = np.diff(np.unique(days)).astype(int)
    if not len(gaps):
        return 0
    usual = np.median(gaps)
    uneven = np.abs(gaps - usual) > max(4, usual / 5)
    return int(uneven.sum() + min((steps < 0).sum(), (steps > 0).sum()))


def refuse_unread_dates(table: SourceTable, request: ReadRequest) -> None:
    """A column that was meant as dates is not ignored: the newest might come first."""
    for position in range(len(table.columns)):
        named = any(map(is_date_heading, table.headings(position)))
        if position > table.indexed and not named:
            continue
        cells = table.sample(position)
        unnamed = bool(table.header) and not table.headings(position)
        meant = [cell for cell in cells if _is_unread_date(cell, named or unnamed)]
        if 2 * len(meant) > len(cells):
            raise request.refusal(
                f"column {position + 1} seems to hold dates, but {shown(meant[0])} cannot be read "
                "as one. Write them as YYYY-MM-DD, or remove the column."
            )


def _is_unread_date(cell: str, expected: bool) -> bool:
    """`expected` where the heading says that the column holds no asset."""
    shapes = r"\d\d?[-/]\d\d|\d{6,}|(19|20)(\d\d\.\d+|\W\d{3}\W\d{3})"
    if expected and re.fullmatch(shapes, cell):
        return True
    return resembles_date(cell) and not is_number(cell)
