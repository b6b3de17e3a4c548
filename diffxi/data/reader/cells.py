"""What a single cell can be: a number, a code for a missing value, a date or plain text."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

MISSING = frozenset(
    {"", ".", "..", "-", "--", "---", "–", "—", "−", "?", "\\n", "<na>", "nan%", "na%", "-nan"}
    | {"na", "n/a", "n.a.", "n.a", "nan", "nat", "null", "none", "nd", "n/d", "n.d.", "nm"}
    | {"missing"}
)
# Excel's errors in any language (#N/A, #NV, #DIV/0!), Bloomberg's and Datastream's.
ERROR_CODE = r"#\s?[\w¡¿].*|\$\$er.*|n/?a \(?\D+"
# CRSP's reasons for a missing return, with or without SAS's leading point.
LETTER_CODE = r"\.[A-Z]|[A-EPST]"

CURRENCY = (
    r"[A-Z]{0,3}\$|[€£¥￥₹₩₽₺₪₿฿₫₱円元]|zł|Kč|kr\.?|Fr\.|Rs\.?|USD|EUR|GB[PpX]|JPY|CHF|CAD|AUD|NZD"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|CNY|HKD|SGD|TWD|KRW|INR|BRL|MXN|ZAR|TRY|ILS"
)
MINUS = "[−–‒‐‑－]"
GROUPING = "[ '’\u00a0\u202f\u2009]"
_DECORATION = re.compile(f"{CURRENCY}|{MINUS}|{GROUPING}|[%％()+-]")
_FIGURES = re.compile(r"[.,]?\d[\d.,]*(?:[eE]\d+)?", re.ASCII)

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz maerz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_ISO = re.compile(r"([12]\d{3})-(\d\d)-(\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(
    r"(?:t|,? +|:)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(am|pm)?"
    r" ?(?:[a-z]{1,9}(?:/[a-z_]+)?)? ?(?:([+-])(\d\d?):?(\d\d)?)?(?: \(.*\))?(?=(?: \d{4})?$)"
)
_COMPACT_CLOCK = re.compile(r"^((?:19|20)\d{6})[t ]?(\d\d)(\d\d)(\d\d)z?$")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b| de | of |[年月日년월일_:]|^x(?=\d{4})")
_QUARTER = re.compile(r"(\d{4})[ :/-]?q([1-4])|(?:q([1-4])|([1-4])q)[ /-]?(\d{4}|\d\d)")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_MONTH_END = 0


class DateParts(NamedTuple):
    """One way to take a written date. The day is 0 where only a month is written."""

    year: int
    month: int
    day: int


class WrittenDate(NamedTuple):
    readings: dict[str, DateParts]  # by the order of its parts, or "any" if there is no doubt
    seconds: int = 0  # since local midnight
    offset: int = 0  # seconds ahead of UTC


def is_missing(cell: str) -> bool:
    lowered = cell.lower()
    return lowered in MISSING or re.fullmatch(ERROR_CODE, lowered) is not None


def is_number(cell: str) -> bool:
    return _FIGURES.fullmatch(_DECORATION.sub("", cell)) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is a date that could not be a number too, as 201501 could."""
    if re.fullmatch(r"[+-]?\d*[.,]?\d*", cell):
        return False
    return written_date(cell) is not None


def resembles_date(cell: str) -> bool:
    """Whether a cell was meant as a date, even if it is not a valid one."""
    shape = r"\w{1,4}[-/. ]+\w{1,9}[-/., ]+\w{1,4}(\W.*)?|\d{6,8}|(\w+\W+)?(1[789]|20)\d\d(\W\w+)?"
    return sum(c.isdigit() for c in cell) >= 4 and re.fullmatch(shape, cell) is not None


@lru_cache(maxsize=2**14)
def word(name: str) -> str:
    """A heading without case, accents, spaces or punctuation, for looking up."""
    return "".join(c for c in unicodedata.normalize("NFKD", name.lower()) if c.isalnum())


def as_text(value: object) -> str:
    """A typed cell of a workbook or a frame, as a text file would hold it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(float(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).encode(errors="replace").decode().strip()


def written_date(cell: str) -> WrittenDate | None:
    """Every valid reading of a date, or None if it has none."""
    if len(cell) > 60:
        return None
    if iso := _ISO.fullmatch(cell):  # nearly every date, and much the quicker way
        reading = DateParts(int(iso[1]), int(iso[2]), int(iso[3]))
        return WrittenDate({"any": reading}) if reading.day and _exists(reading) else None
    text = _WEEKDAY.sub("", " ".join(cell.lower().lstrip("'").split()))
    text = _COMPACT_CLOCK.sub(r"\1 \2:\3:\4", text)
    seconds = offset = 0
    if ":" in text and (clock := _CLOCK.search(text)):
        hour, minute, second, half, sign, hours_ahead, minutes_ahead = clock.groups(default="0")
        hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "pm")
        seconds = 3600 * hours + 60 * int(minute) + int(second)
        offset = (3600 * int(hours_ahead) + 60 * int(minutes_ahead)) * (-1 if sign == "-" else 1)
        text = text[: clock.start()] + text[clock.end() :]
    readings = {order: each for order, each in _readings(text).items() if _exists(each)}
    return WrittenDate(readings, seconds, offset) if readings else None


def _exists(reading: DateParts) -> bool:
    if not (0 <= reading.year < 100 or 1700 <= reading.year <= 2250):
        return False
    try:
        dt.date(reading.year or 2000, reading.month, reading.day or 1)
    except (ValueError, OverflowError):
        return False
    return True


def _readings(text: str) -> dict[str, DateParts]:
    if span := re.fullmatch(r"\d{4}-\d\d-\d\d/(\d{4}-\d\d-\d\d)", text):  # pandas' weeks
        text = span[1]
    if quarter := _QUARTER.fullmatch(text):
        number = int(quarter[2] or quarter[3] or quarter[4])
        return {"any": DateParts(int(quarter[1] or quarter[5]), 3 * number, _MONTH_END)}
    if (week := _WEEK.fullmatch(text)) and int(week[1]) > 1000:
        friday = dt.date.fromisocalendar(min(int(week[1]), 9000), 1, 5)
        friday += dt.timedelta(weeks=int(week[2]) - 1)
        return {"any": DateParts(friday.year, friday.month, friday.day)}
    if compact := re.fullmatch(r"([12]\d{3})(?:m?(\d\d)(\d\d)?|m(\d))?(?:\.0+)?", text):
        year, month, day = compact[1], compact[2] or compact[4] or 12, compact[3] or _MONTH_END
        return {"any": DateParts(int(year), int(month), int(day))}
    text = _FILLER.sub(" ", text).strip()
    if not re.fullmatch(r"[^\W_]+(?:[-/., ']+[^\W_]+){0,2}\.?", text):
        return {}
    parts = re.findall(r"\d+|[^\W\d]+", text)
    figures = [part for part in parts if part.isdecimal()]
    names = [part for part in parts if not part.isdecimal()]
    if any(len(part) not in (1, 2, 4) or part.startswith("000") for part in figures):
        return {}
    if not names:
        return _numeric_readings(figures, text)
    month_number = _MONTHS.get(word(names[0]))
    if len(names) > 1 or month_number is None or len(figures) not in (1, 2):
        return {}
    *days, year = figures[::-1] if len(figures[0]) == 4 else figures
    if len(year) == 1:
        return {}
    return {"any": DateParts(int(year), month_number, int(days[0]) if days else _MONTH_END)}


def _numeric_readings(figures: list[str], text: str) -> dict[str, DateParts]:
    lengths, numbers = [len(part) for part in figures], [int(part) for part in figures]
    if len(figures) == 2 and lengths.count(4) == 1 and "," not in text:
        return {"any": DateParts(max(numbers), min(numbers), _MONTH_END)}
    if len(figures) != 3 or "," in text or numbers[1] == 0:
        return {}
    first, second, third = numbers
    if lengths[0] == 4:
        return {"any": DateParts(first, second, third)} if third else {}
    readings = {}
    if first and lengths[2] > 1:
        readings["day-first"] = DateParts(third, second, first)
        readings["month-first"] = DateParts(third, first, second)
    if third and lengths == [2, 2, 2]:
        readings["year-first"] = DateParts(first, second, third)
    return readings
