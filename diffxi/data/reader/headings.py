"""Learn from a header which asset, and which field of it, each column holds."""

import calendar
import re
from collections import Counter
from collections.abc import Iterable

from diffxi.data.reader import vocabulary
from diffxi.data.reader.cells import as_text, is_date, is_missing, is_number
from diffxi.data.reader.request import Request, shown
from diffxi.data.reader.vocabulary import FIELDS, VALUE_FIELDS, field_word
from diffxi.errors import quoted

_MONTHS = [month.lower() for month in calendar.month_abbr[1:]]


def name_columns(
    header: list[list[str]], default: str, wanted: str | None, request: Request
) -> tuple[dict[str, int], str]:
    """Each asset's place among the columns under `header`, and the field taken for it."""
    pairs = _assets_and_fields(header, default, wanted)
    if pairs is None:
        if wanted is not None:
            raise request.refusal(
                f"no table, sheet or field is called {shown(wanted)}. "
                f"Leave out {request.option('table')}."
            )
        if [name[:3].lower() for name in _names(header)[:12]] == _MONTHS:
            raise request.refusal(
                "its columns are months, not assets. "
                "Give a column for each asset and a row for each date."
            )
        return _unique(enumerate(_names(header)), request), ""
    field = choose_field([field for _, field in pairs], wanted, request)
    chosen = [
        (i, asset) for i, (asset, each) in enumerate(pairs) if field_word(each) == field_word(field)
    ]
    without = {asset for asset, _ in pairs} - {asset for _, asset in chosen}
    if without:
        request.warn(f"left out {quoted(sorted(without))}, which have no {shown(field)}.")
    return _unique(chosen, request), field


def _names(header: list[list[str]]) -> list[str]:
    """The row that tells the columns apart best, rather than one of units, codes or dates."""

    def merit(row: list[str]) -> tuple[int, bool, bool]:
        wordy = not all(is_missing(name) or is_number(name) or is_date(name) for name in row)
        return len(set(row) - {""}), wordy, field_word(row[0]) not in FIELDS

    return max(reversed(header), key=merit)


def _unique(names: Iterable[tuple[int, str]], request: Request) -> dict[str, int]:
    named = [(position, name or f"asset_{position + 1}") for position, name in names]
    repeated = [name for name, count in Counter(name for _, name in named).items() if count > 1]
    if repeated:
        raise request.refusal(
            f"more than one column is called {quoted(repeated)}. Give each asset its own name."
        )
    return {name: position for position, name in named}


def _are_fields(names: list[str], fewest: int = 2) -> bool:
    """Whether names are fields. Alone, Low and High may be portfolios, and OPEN is a ticker."""
    words = [field_word(name) for name in names]
    known = [each for each in words if each in FIELDS]
    usable = any(each in VALUE_FIELDS for each in known)
    bars = {"open", "high", "low"} <= set(known)  # whatever else was computed beside them
    return usable and len(set(known)) >= fewest and (bars or 2 * len(known) > len(words))


def _assets_and_fields(
    header: list[list[str]], default: str, wanted: str | None
) -> list[tuple[str, str]] | None:
    for level, fields in enumerate(header):
        # A merged cell names every column up to the next name.
        others = [_filled_right(row) for i, row in enumerate(header) if i != level and any(row)]
        fields = _filled_right(fields) if others else fields
        if _are_fields(fields, fewest=1 if others else 2) or (others and wanted in fields):
            assets = _names(others) if others else [default] * len(fields)
            return [(asset or default, each) for asset, each in zip(assets, fields, strict=True)]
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


def choose_field(fields: list[str], wanted: str | None, request: Request) -> str:
    by_word = {field_word(field): field for field in reversed(fields)}
    preferred = vocabulary.FORECASTS + vocabulary.RETURNS if request.estimates else VALUE_FIELDS
    for each in [*preferred, "value"] if wanted is None else [field_word(wanted)]:
        if each in by_word:
            return by_word[each]
    likely = [field for field in fields if re.search(r"(?i)(?<![a-z])ret(urn)?s?(?![a-z])", field)]
    for sole in (fields, likely):
        if wanted is None and len(sole) == 1:
            return sole[0]
    problem = "several columns of values" if wanted is None else f"no {shown(wanted)}"
    remedy = "Keep only one" if request.estimates else f"Name one with {request.option('table')}"
    raise request.refusal(f"it has {problem}: there are {quoted(dict.fromkeys(fields))}. {remedy}.")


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


def select_assets(names: list[str], request: Request) -> list[str]:
    asked = request.assets
    if asked is None:
        return names
    known = set(names)
    if isinstance(asked, str):
        asked = [asked] if asked in known else [name.strip() for name in asked.split(",")]
    wanted = [as_text(name) for name in asked] if isinstance(asked, Iterable) else [str(asked)]
    unknown = [name for name in wanted if name not in known]
    if unknown or not wanted:
        raise request.refusal(
            f"it has no asset called {quoted(unknown or [''])}. "
            f"Give {request.option('assets')} names from: {quoted(names, 30)}."
        )
    return list(dict.fromkeys(wanted))
