"""Short positions that have no minus sign, but a word, a column or a section of their own."""

import re
from dataclasses import replace

import numpy as np

from diffxi.data.reader.cells import is_missing, word
from diffxi.data.reader.keys import headed_as_assets
from diffxi.data.reader.numbers import read_numbers
from diffxi.data.reader.regions import CellRange
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import SourceTable, distinct
from diffxi.data.reader.vocabulary import SAYS_CASH, role_of
from diffxi.errors import quoted

_SHORT = re.compile(r"(?i)(s(ell|old) ?)?short( ?s(ale|ell))?|sell|ss?|sh|-1")
_LONG = re.compile(r"(?i)long|buy|l|b|\+?1")
_SIDE_TITLE = re.compile(
    r"(?i)(?:\w+ (?:sold )?)?(long|short)s?(?: (?:positions?|stocks?|equit\w+|sales?|book))?:?"
)


def sides_by_title(region: CellRange, request: ReadRequest) -> list[str]:
    """Each row's side, if it stands under a title such as "Short positions". Cash has none."""
    titles = {0: region.title} | {i: "".join(region.grid.row(i)) for i in sorted(region.skipped)}
    sides = {i: found[1] for i, title in titles.items() if (found := _SIDE_TITLE.fullmatch(title))}
    if not (sides and region.above):
        return []
    sides = {i: sides.get(i, "") for i, x in titles.items() if i in sides or SAYS_CASH.search(x)}
    sections, labels = np.searchsorted(list(sides), region.body), ["", *sides.values()]

    def is_cash(row: list[str]) -> bool:
        return request.known.isdisjoint(row) and request.is_cash(next(filter(None, row), ""))

    rows = map(region.grid.row, region.body)
    return ["" if is_cash(row) else labels[at] for at, row in zip(sections, rows, strict=True)]


def short_rows(table: SourceTable, key: int, request: ReadRequest) -> np.ndarray:
    """The rows that a column of sides calls short, whatever the sign of their figures."""
    shorts = np.zeros(len(table.lines), bool)
    if "weight" not in request.subject.roles:
        return shorts
    named = {table.names[j]: j for j in range(len(table.columns)) if j != key}
    chosen = request.chosen("side", [*named, "none"])
    for name, j in named.items():
        headed = name == chosen or (not chosen and role_of(name) == "side")
        if not headed and (chosen or isinstance(table.columns[j], np.ndarray)):
            continue
        codes, cells = distinct(table.columns[j])
        sides = {cell.lower() for cell in cells[:20] if not is_missing(cell)} - {"cash"}
        odd = [side for side in sides if not (_SHORT.fullmatch(side) or _LONG.fullmatch(side))]
        of_positions = not odd and "pos" in word(name) and all(map(str.isalpha, sides))
        says_short = any("short" in side and _SHORT.fullmatch(side) for side in sides)
        of_term = re.search("term|period|gain|duration", word(name))  # how long a lot was held
        if not (headed or of_positions or (says_short and len(sides) < 5 and not of_term)):
            continue
        if odd and not chosen:
            raise request.refusal(
                f"{quoted(sorted(odd))}, under {shown(name)}, is neither long nor short. If it "
                f"is short, write Short there. If it is long, use {request.offer('side', name)}. "
                f"If that column holds no sides, use {request.offer('side', 'none')}."
            )
        shorts |= np.array([bool(_SHORT.fullmatch(cell)) for cell in cells])[codes]
    return shorts


def with_sides_netted(table: SourceTable, request: ReadRequest) -> SourceTable:
    """One signed column for each pair such as "Long Value" and "Short Value"."""
    words = list(map(word, table.names)) if "weight" in request.subject.roles else []
    for long, name in enumerate(words):
        twin = name.replace("long", "short")
        if twin == name or twin not in words or "term" in twin or not headed_as_assets(table):
            continue
        short, name = words.index(twin), table.names[long]
        pair, marked = read_numbers(table, [long, short], [name, table.names[short]], request)
        net = np.nan_to_num(pair[:, 0]) - np.nan_to_num(np.abs(pair[:, 1]))
        net = np.where(np.isnan(pair).all(axis=1), np.nan, net / (1 if marked is None else 100))
        kept = [j for j in range(len(table.columns)) if j not in (long, short)]
        heading = re.sub("(?i)long", "", name).strip(" _-") or "value"
        header, columns = [table.names[j] for j in kept], [table.columns[j] for j in kept]
        netted = replace(table, header=[[*header, heading]], columns=[*columns, net])
        return with_sides_netted(netted, request)
    return table
