"""Learn from a header which asset, and which field of it, each column holds."""

import calendar
import re
from collections import Counter
from collections.abc import Iterable
from itertools import permutations
from typing import NamedTuple

from diffxi.data.reader import vocabulary
from diffxi.data.reader.cells import is_date, is_missing, is_number
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.vocabulary import FIELDS, VALUE_FIELDS, field_word

_MONTHS = [month.lower() for month in calendar.month_abbr[1:]]


class ColumnName(NamedTuple):
    asset: str
    field: str = ""


def name_columns(
    header: list[list[str]], lone_asset: str, wanted: str | None, request: ReadRequest
) -> list[ColumnName]:
    """What each column under `header` holds. `wanted` is the field that the user named."""
    names = _names(header)
    # With --assets, a column can be had by its heading even if that is a field's.
    by_heading = request.assets is not None and set(request.asked_assets(names)) <= set(names)
    pairs = _assets_and_fields(header, lone_asset, wanted)
    one_asset = pairs and all(asset == lone_asset for asset, _ in pairs) and lone_asset not in names
    if one_asset and (by_heading or request.subject.listed):
        pairs = None
    if not _distinct(pairs or names):
        joined = [" ".join(filter(None, column)) for column in zip(*header, strict=True)]
        if grouped := _groups(header):
            pairs = grouped
        elif _distinct(joined) and (pairs or not by_heading):  # a heading over several rows
            pairs, names = None, joined
    if pairs:
        spelling: dict[tuple[str, bool], str] = {}  # Close is close, but Change is not %Change
        fields = (spelling.setdefault((field_word(f), "%" in f), f) for _, f in pairs)
        return [ColumnName(asset, field) for (asset, _), field in zip(pairs, fields, strict=True)]
    if wanted is not None:
        raise request.refusal(
            f"no table, sheet or field is called {shown(wanted)}. "
            f"Leave out {request.option('table')}."
        )
    if [name[:3].lower() for name in names[:12]] == _MONTHS:
        raise request.refusal(
            "its columns are months, not assets. "
            "Give a column for each asset and a row for each date."
        )
    field = "value" if request.subject.roles else ""
    return [ColumnName(name or f"asset_{number}", field) for number, name in enumerate(names, 1)]


def _distinct(names: Iterable[object]) -> bool:
    return all(count == 1 for name, count in Counter(names).items() if name)


def _groups(header: list[list[str]]) -> list[tuple[str, str]] | None:
    """Names that recur under headings such as Returns and Levels, each with its heading."""
    for names, above in permutations(reversed(header), 2):
        groups = _filled_right(above)
        pairs = list(zip(names, groups, strict=True))
        recurring = sum(count > 1 for count in Counter(names).values())
        spanning = above[0] and 2 * len(set(groups)) <= len(groups)
        if spanning and all(names) and recurring > 1 and _distinct(pairs):
            return pairs
    return None


def _names(header: list[list[str]]) -> list[str]:
    """The row that tells the columns apart best, rather than one of units, codes or dates."""

    def merit(row: list[str]) -> tuple[int, bool, bool]:
        wordy = not all(is_missing(name) or is_number(name) or is_date(name) for name in row)
        return len(set(row) - {""}), wordy, field_word(row[0]) not in FIELDS

    return max(reversed(header), key=merit)


def _are_fields(names: list[str], fewest: int = 2) -> bool:
    """Whether names are fields. Alone, Low and High may be portfolios, and OPEN is a ticker."""
    words = [field_word(name) for name in names]
    known = [each for each in words if each in FIELDS]
    usable = any(each in VALUE_FIELDS for each in known)
    sure = {"open", "high", "low"} <= set(known) or "pxlast" in known  # whatever is beside them
    return usable and len(set(known)) >= fewest and (sure or 2 * len(known) > len(words))


def _assets_and_fields(
    header: list[list[str]], lone_asset: str, wanted: str | None
) -> list[tuple[str, str]] | None:
    for level, fields in enumerate(header):
        # A merged cell names every column up to the next name.
        others = [_filled_right(row) for i, row in enumerate(header) if i != level and any(row)]
        fields = _filled_right(fields) if others else fields
        # Bloomberg gives each ticker a block, and heads each field twice: in words and in code.
        owners = [row for row in others if _distinct(zip(row, fields, strict=True))]
        owners = [row for row in owners if len(set(row)) == min(len(set(r)) for r in owners)]
        counts = Counter(fields)
        recurs = min(counts.values()) > 1 and any(field_word(f) in VALUE_FIELDS for f in counts)
        named = bool(others) and wanted in fields
        if named or (owners and recurs) or _are_fields(fields, fewest=1 if others else 2):
            assets = _names(owners or others) if others else [lone_asset] * len(fields)
            return [(asset or lone_asset, each) for asset, each in zip(assets, fields, strict=True)]
    pairs = [_split_name(name) for name in _names(header)]
    if _are_fields([field for _, field in pairs]) and all(field for _, field in pairs):
        # "Value Return, Gold Price" names two assets, not two fields of one.
        return pairs if len({asset for asset, _ in pairs}) < len(pairs) else None
    return None


def _filled_right(row: list[str]) -> list[str]:
    filled = row[:1]
    for name in row[1:]:
        filled.append(name or filled[-1])
    return filled


def _split_name(name: str) -> tuple[str, str]:
    """AAPL.Close, Close_AAPL or ('Close', 'AAPL') as an asset and a field."""
    name = re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", name[:100])
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[._ :|]+", name)]
    pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if field_word(pair[1]) in FIELDS]
    return max(pairs, key=lambda pair: len(pair[1]), default=(name, ""))


def kind_hint(field: str, headings: Iterable[str]) -> str | None:
    """What the words around the numbers say that they are."""
    if field_word(field) in vocabulary.ADJUSTED_PRICES + vocabulary.PRICES:
        return "prices"
    text = " ".join([field, *headings]).lower()
    if re.search(r"\b(log|ln)[ _-]?ret", text):
        return "log"
    if re.search(r"\(%\)|\[%\]|\bin %|\bper ?cent\b|\bprozent\b|(?<![a-z])pct(?![a-z_])", text):
        return "percent"
    return "returns" if field_word(field) in [*vocabulary.RETURNS, "retx"] else None
