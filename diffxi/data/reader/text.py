"""Turn the bytes of a text file into a grid of cells."""

import codecs
import csv
import io
import re
import unicodedata
from itertools import pairwise

import numpy as np

from diffxi import limits
from diffxi.data.reader.cells import is_date, is_number
from diffxi.data.reader.request import Request, Subject
from diffxi.data.reader.stages import Grid, spread, text_column
from diffxi.data.reader.threads import mapped

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"  # a tie goes to the earlier, since a comma may be part of a number
_LONE_NUMBER = re.compile(r"\D*\d+(\W\d{3})*([.,]\d+)?\D*")
_PIECE = 2**18  # characters
_UNIT = "\x00"  # stands between cells once quotes are resolved; decoded text has none


def split_text(content: bytes, request: Request) -> Grid:
    text = _decode(content, request)
    if "\r" in text:
        text = re.sub("\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return _split(text, request)


def _split(text: str, request: Request) -> Grid:
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(text, request.subject)
    request.require_within(_count(text, "\n", limits.MAX_ROWS), limits.MAX_ROWS, "rows")
    request.require_within(_count(text, separator, limits.MAX_CELLS), limits.MAX_CELLS, "cells")
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    if '"' not in text:
        return _grid(text, separator, separator)
    if _quotes_are_needless(text, separator):
        return _grid(text.replace('"', ""), separator, separator)
    resolved = _resolve_quotes(text, separator, request)
    # A spreadsheet that expected another separator saves each line as one quoted cell.
    if _UNIT not in resolved and '"' not in resolved:
        lone = [_LONE_NUMBER.fullmatch(line) is not None for line in _sample_lines(resolved)]
        if 2 * sum(lone) < len(lone):
            return _split(resolved, request)
    return _grid(resolved, _UNIT, separator)


def _count(text: str, mark: str, limit: int) -> int:
    """How often a mark occurs, or 0 if the text is too short to pass the limit."""
    return text.count(mark) if len(text) > limit else 0


def _decode(content: bytes, request: Request) -> str:
    opening = content[:2000]
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not encodings and opening.count(0) > len(opening) / 4:
        encodings = ["utf-16-be" if opening[::2].count(0) > opening[1::2].count(0) else "utf-16-le"]
    legacy = "mac-roman" if b"\r" in opening and b"\n" not in content else "cp1252"
    for encoding in encodings or ["utf-8", legacy, "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\x00")
        if _UNIT in text:
            break
        if text.lstrip()[:20].lower().startswith(("<!doctype", "<html", "<?xml", "<table", "{")):
            raise request.refusal("this is a web page, XML or JSON, not a table. Save it as CSV.")
        if not encoding.startswith("utf") and re.search(rb"[\x80-\xff]{3}", opening):
            request.warn(f"read as {encoding}. If the names look wrong, save it as UTF-8.")
        # An accent may be stored apart from its letter, and names must match across files.
        return unicodedata.normalize("NFC", text.removeprefix("ï»¿"))
    raise request.refusal(
        "this is not text, a workbook, a zip or Parquet, or it is damaged. Save it as CSV."
    )


def _sample_lines(text: str) -> list[str]:
    starts = sorted({text.rfind("\n", 0, at) + 1 for at in spread(len(text), 40).tolist()})
    lines = [text[start : start + 300].partition("\n")[0] for start in starts]
    return [line for line in lines if re.search(r"\d", line)]


def _find_separator(text: str, subject: Subject) -> str:
    """The separator that leaves the most text in cells that are numbers or dates."""
    lines = _sample_lines(text)

    def understood(separator: str) -> int:
        split = [line for line in lines if separator in line]
        rows = (next(csv.reader([line], delimiter=separator)) for line in split)
        cells = (cell.strip() for row in rows for cell in row)
        return sum(sum(map(str.isalnum, c)) for c in cells if is_number(c) or is_date(c))

    scores = {separator: understood(separator) for separator in _SEPARATORS}
    if subject.listed:  # it may have no numbers, and names such as 7203 JP Equity
        top = [line for line in text[:20_000].split("\n")[:50] if line.strip()]
        counts = {separator: sum(separator in line for line in top) for separator in _SEPARATORS}
        usual = [each for each in _SEPARATORS if 2 * counts[each] > len(top)]
        if usual or not subject.dated:
            best = max((scores[each] for each in usual), default=0)
            return next((each for each in usual if scores[each] >= 0.9 * best), ",")
    heading = text.lstrip()[:300].partition("\n")[0]
    figures = [line for line in lines if line != heading]
    lone_decimals = all(re.fullmatch(r"[-−]?\d{1,5}(,\d+)? ?%?", line) for line in figures)
    if lone_decimals and ("," not in heading or re.fullmatch(r"-?0,\d+%?", heading)):
        return ";"
    best = max(scores.values())
    if understood(" ") > 2 * best and sum(" " in line.strip() for line in lines) > len(lines) / 2:
        return " "
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.9 * best)


def _quotes_are_needless(text: str, separator: str) -> bool:
    """Whether quotes only enclose whole cells that would be cells without them, as R's do."""
    edge = re.escape(separator) + r"\n"
    return '"' not in re.sub(rf'"(?<![^{edge}]")[^"{edge}]*"(?![^{edge}])', "", text)


def _resolve_quotes(text: str, separator: str, request: Request) -> str:
    """The text with its quotes removed and _UNIT between cells, line for line."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf"\n(?:[^\n]*{re.escape(separator)})?-?\d+[-./,]\d")
    lines: list[str] = []
    try:
        for row in reader:
            line = _UNIT.join(row)
            if "\n" in line and swallowed_row.search(line):
                raise csv.Error
            lines.append(line.replace("\n", " "))
            lines += [""] * (reader.line_num - len(lines))
    except csv.Error:
        raise request.refusal(
            f"row {len(lines) + 1} opens a quote that it does not close. Remove or close it."
        ) from None
    return "\n".join(lines)


def _grid(text: str, split_at: str, separator: str) -> Grid:
    import pyarrow as pa
    import pyarrow.compute as pc

    def rows_of(span: tuple[int, int]) -> pa.Array:
        lines = pc.split_pattern(text_column([text[span[0] + 1 : span[1]]]), "\n").flatten()
        return pc.split_pattern(lines, split_at)

    # Pieces of whole lines, small enough to be split within the processor's cache.
    breaks = {text.find("\n", at) for at in range(_PIECE, len(text), _PIECE)}
    pieces = list(mapped(rows_of, list(pairwise(sorted({-1, *breaks, len(text)}))), len(text) // 8))
    starts = np.cumsum(np.concatenate([[0], *(piece.value_lengths() for piece in pieces)]))
    cells = pa.concat_arrays([*(piece.flatten() for piece in pieces), text_column([""])])
    if not text.isascii() or any(space in text for space in " \t" if space != split_at):
        cells = pc.utf8_trim_whitespace(cells)
    return Grid(cells, starts, np.arange(1, len(starts)), separator)
