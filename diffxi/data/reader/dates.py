"""Step 5: find the column of dates and read it as a whole."""

import calendar
import datetime as dt
import re

import numpy as np
import pandas as pd

from diffxi.data.reader.cells import (
    Reading,
    WrittenDate,
    is_date,
    is_missing,
    resembles_date,
    word,
    written_date,
)
from diffxi.data.reader.model import Column, Table, distinct, text_column, texts
from diffxi.data.reader.request import Request, shown

_DATE_HEADING = re.compile(
    r"(observation|trade|trading|price|asof|end|names|eff|effective|val|nav|cal|data|open)?"
    r"(dates?|datum|datetime|timestamp|time|fecha)(utc|gmt)?|data|(dly|mth)?caldt|dt|ds|asof"
    r"|(month|week|quarter|year|period|day)(end|ending)?|yyyymm(dd)?|yearmonth|unix|epoch"
    r"|jahr|monat|annee|mois|日付|日期"
)
_ORDERS = ("day-first", "month-first", "year-first")
_DAY = 86_400


def is_date_heading(name: str) -> bool:
    return _DATE_HEADING.fullmatch(word(name)) is not None


def find_date_columns(table: Table) -> list[int]:
    """Positions of the columns that hold dates, those headed as such first."""
    found, guessed = [], []
    for position, column in enumerate(table.columns):
        named = any(map(is_date_heading, table.headings(position)))
        if isinstance(column, np.ndarray) and column.dtype.kind == "M":
            found.append((not named, position))
            continue
        leads = position <= table.indexed or (position == 1 and not any(table.headings(0)))
        opening = texts(column[:1])[0]
        if named or leads or not re.fullmatch(r"-?\d*[.,]\d+%?|nan", opening):
            cells = [cell for cell in table.sample(position) if not is_missing(cell)]
            spelled = 2 * sum(map(is_date, cells)) >= len(cells) > 0
            if spelled or ((named or leads) and _are_numbered_dates(column, cells, named)):
                (found if spelled or named else guessed).append((not named, position))
    return [position for _, position in sorted(found or guessed[:1])]


def _are_numbered_dates(column: Column, sample: list[str], named: bool) -> bool:
    """Whether numbers are dates. Without a heading, their spacing must tell them from prices."""
    valid = [cell for cell in sample if _from_number(cell) or written_date(cell)]
    if not sample or 2 * len(valid) < len(sample):
        return False
    if named:
        return True
    if not all(re.fullmatch(r"\d+(\.0)?", cell) for cell in valid):
        return False
    if all(len(cell) in (6, 8) and cell[:2] in ("18", "19", "20") for cell in valid):
        return 10 * len(valid) >= 8 * len(sample)
    cells = distinct(column[:200])[1]
    if len(cells) < 3 or not all(_from_number(cell) or written_date(cell) for cell in cells):
        return False
    steps = np.diff(pd.to_numeric(cells, errors="coerce"))
    if len(valid[0]) == 4:
        return bool((steps == 1).all() or (steps == -1).all())
    one_way = (steps > 0).all() or (steps < 0).all()
    return bool(one_way and (len(valid[0]) > 5 or np.ptp(steps) <= 6))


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
    return WrittenDate({"any": Reading(moment.year, moment.month, moment.day)}, seconds)


def join_date_parts(table: Table) -> Table:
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
    return Table(header, columns, table.numbers, table.title, table.separator, indexed)


def read_dates(column: Column, numbers: np.ndarray, request: Request) -> np.ndarray:
    """The column as datetimes, with NaT where it is blank."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        codes, moments = pd.factorize(column, use_na_sentinel=False)
        return _without_needless_times(moments, moments)[codes]
    codes, cells = distinct(column)
    present = [i for i, cell in enumerate(cells) if not is_missing(cell)]

    def place(at: int) -> str:
        return f"{shown(cells[present[at]])} in row {numbers[(codes == present[at]).argmax()]}"

    written = []
    for at, i in enumerate(present):
        date = _from_number(cells[i]) or written_date(cells[i])
        if date is None:
            raise request.refusal(f"{place(at)} is not a date. Write it as YYYY-MM-DD.")
        written.append(date)
    misfits = {
        order: [at for at, date in enumerate(written) if not {order, "any"} & date.readings.keys()]
        for order in ([request.date_order] if request.date_order else _ORDERS)
    }
    if all(misfits.values()):
        reasons = (f"{place(at[0])} is not {order}" for order, at in list(misfits.items())[:2])
        raise request.refusal(
            f"{', and '.join(reasons)}. Write every date as YYYY-MM-DD, "
            f"or check {request.option('date_order')}."
        )
    doubted = [at for at, date in enumerate(written) if "any" not in date.readings]
    orders = [order for order, at in misfits.items() if not at][: None if doubted else 1]
    days = _most_regular({order: _days(written, order) for order in orders}, cells)
    if days is None:
        raise request.refusal(
            f"dates such as {place(doubted[-1])} can be read with the day or the month first. "
            f"Say which with {request.option('date_order', 'day-first', 'month-first')}."
        )
    clock = np.array([(date.seconds, date.offset) for date in written], "m8[s]").reshape(-1, 2)
    moments = np.full(len(cells), np.datetime64("NaT", "us"))
    moments[present] = _without_needless_times(days + clock[:, 0], days + clock[:, 0] - clock[:, 1])
    return moments[codes]


def _without_needless_times(local: np.ndarray, absolute: np.ndarray) -> np.ndarray:
    """Local calendar dates, unless the data is intraday."""
    days = local.astype("M8[D]")
    intraday = len(np.unique(absolute)) > 2 * len(np.unique(days))
    return absolute if intraday else days.astype(local.dtype)


def _days(written: list[WrittenDate], order: str) -> np.ndarray:
    readings = [date.readings.get("any") or date.readings[order] for date in written]
    years = np.array([reading.year for reading in readings], int)
    if (short := years < 100).any():
        # A series may cross any pivot year, so centuries follow from one row to the next.
        full = years[short] + np.where(years[short] < 69, 2000, 1900)
        full = np.unwrap(full, discont=90, period=100)
        years[short] = full - 100 * (full.max() > dt.date.today().year + 10)
    days = []
    for year, (_, month, day) in zip(years.clip(1, 9999).tolist(), readings, strict=True):
        last = calendar.monthrange(year, month)[1] if not 0 < day < 29 else 28
        days.append(f"{year:04}-{month:02}-{min(day or last, last):02}")
    return np.array(days, "M8[D]")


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


def refuse_unread_dates(table: Table, position: int, request: Request) -> None:
    """Row labels that were meant as dates are not ignored: the newest might come first."""
    cells = table.sample(position)
    if 2 * sum(map(resembles_date, cells)) > len(cells):
        example = next(filter(resembles_date, cells))
        raise request.refusal(
            f"column {position + 1} seems to hold dates, but {shown(example)} cannot be read as "
            "one. Write them as YYYY-MM-DD."
        )
