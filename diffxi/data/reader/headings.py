"""Step 6: learn from a header which asset, and which field of it, each column holds."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate

from diffxi.data.reader.cells import as_text, is_missing, word
from diffxi.data.reader.request import Request, shown
from diffxi.errors import quoted

# Each list is in order of preference: total returns before prices that ignore dividends.
_RETURNS = ["ret", "mthret", "dlyret", "totalreturn", "return", "returns", "simplereturn", "dailyreturn", "monthlyreturn", "daytodaytotreturngrossdvds", "trt1m", "rendite", "rendement"]
_ADJUSTED = ["adjclose", "adjustedclose", "closeadj", "adjusted", "adjprice", "adjustedprice", "totreturnindexgrossdvds"]
_PRICES = ["close", "closelast", "closeprice", "closingprice", "pxlast", "last", "lastprice", "price", "prices", "prc", "dlyprc", "mthprc", "prccd", "prccm", "nav", "schluss", "schlusskurs", "kurs", "zuletzt", "cloture", "dernier", "cierre", "ultimo", "zamkniecie"]
_LOG = ["logreturn", "logreturns", "logret"]
_PREFERRED = _RETURNS + _ADJUSTED + _LOG + ["retx"] + _PRICES
_FORECASTS = ["forecast", "estimate", "muhat", "mu", "expectedreturn", "prediction", "alpha"]
_OTHER_FIELDS = frozenset(
    ["open", "high", "low", "volume", "vol", "change", "changepct", "chgpct1d", "dividends", "stocksplits", "capitalgains", "openint", "pxopen", "pxhigh", "pxlow", "pxvolume", "bid", "ask", "vwap", "marketcap", "shrout", "adjopen", "adjhigh", "adjlow", "adjvolume", "eroffnung", "erster", "hoch", "tief", "volumen", "ouverture", "apertura", "maximo", "minimo", "otwarcie", "najwyzszy", "najnizszy", "wolumen"]
)
_FIELDS = _OTHER_FIELDS | set(_PREFERRED)
ASSET_HEADINGS = ["permno", "asset", "assetid", "ticker", "symbol", "tic", "ric", "isin", "sedol", "cusip", "gvkey", "secid", "security", "instrument", "stock", "fund", "code", "id", "name", "series", "variable"]


def name_columns(
    header: list[list[str]], default: str, wanted: str | None, request: Request
) -> tuple[dict[str, int], str]:
    """Each asset's place among the columns under `header`, and the field taken for it."""
    pairs = _assets_and_fields(header, default)
    if pairs is None:
        if wanted is not None:
            raise request.refusal(
                f"no table, sheet or field is called {shown(wanted)}. "
                f"Leave out {request.option('table')}."
            )
        return _unique(enumerate(_names(header)), request), ""
    field = choose_field([field for _, field in pairs], wanted, request)
    chosen = [(i, asset) for i, (asset, each) in enumerate(pairs) if word(each) == word(field)]
    without = {asset for asset, _ in pairs} - {asset for _, asset in chosen}
    if without:
        request.warn(f"left out {quoted(sorted(without))}, which have no {shown(field)}.")
    return _unique(chosen, request), field


def _names(header: list[list[str]]) -> list[str]:
    """The row that tells the columns apart best, rather than one of units or currencies."""

    def merit(row: list[str]) -> tuple[int, bool, bool]:
        return len(set(row) - {""}), not all(map(is_missing, row)), word(row[0]) not in _FIELDS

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
    words = [word(name) for name in names]
    known = [each for each in words if each in _FIELDS]
    usable = any(each in _PREFERRED for each in known)
    return usable and len(set(known)) >= fewest and 2 * len(known) > len(words)


def _assets_and_fields(header: list[list[str]], default: str) -> list[tuple[str, str]] | None:
    for level, fields in enumerate(header):
        # A merged cell names every column up to the next name.
        others = [_filled_right(row) for i, row in enumerate(header) if i != level and any(row)]
        fields = _filled_right(fields) if others else fields
        if _are_fields(fields, fewest=1 if others else 2):
            assets = _names(others) if others else [default] * len(fields)
            return [(asset or default, each) for asset, each in zip(assets, fields, strict=True)]
    pairs = [_split_name(name) for name in _names(header)]
    if _are_fields([field for _, field in pairs]) and all(field for _, field in pairs):
        # "Value Return, Gold Price" names two assets, not two fields of one.
        return pairs if len({asset for asset, _ in pairs}) < len(pairs) else None
    return None


def _filled_right(row: list[str]) -> list[str]:
    return list(accumulate(row, lambda before, name: name or before))


def _split_name(name: str) -> tuple[str, str]:
    """AAPL.Close, Close_AAPL or ('Close', 'AAPL') as an asset and a field."""
    name = re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", name[:100])
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[._ :|]+", name)]
    pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if word(pair[1]) in _FIELDS]
    return max(pairs, key=lambda pair: len(pair[1]), default=(name, ""))


def choose_field(fields: list[str], wanted: str | None, request: Request) -> str:
    by_word = {word(field): field for field in reversed(fields)}
    preferred = _FORECASTS + _RETURNS if request.estimates else _PREFERRED
    for each in [*preferred, "value"] if wanted is None else [word(wanted)]:
        if each in by_word:
            return by_word[each]
    if wanted is None and len(fields) == 1:
        return fields[0]
    problem = "several columns may hold the values" if wanted is None else f"no {shown(wanted)}"
    remedy = "Keep only one" if request.estimates else f"Name one with {request.option('table')}"
    raise request.refusal(f"it has {problem}: there are {quoted(dict.fromkeys(fields))}. {remedy}.")


def kind_hint(field: str, headings: Iterable[str]) -> str | None:
    """What the words around the numbers say that they are."""
    if word(field) in _ADJUSTED + _PRICES:
        return "prices"
    text = " ".join([field, *headings]).lower()
    if re.search(r"\b(log|ln)[ _-]?ret", text):
        return "log"
    if re.search(r"\(%\)|\[%\]|\bin %|\bper ?cent\b|\bprozent\b|(?<![a-z])pct(?![a-z_])", text):
        return "percent"
    return "returns" if word(field) in [*_RETURNS, "retx"] else None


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
