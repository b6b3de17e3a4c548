"""Turn the bytes of a text file into a grid of cells."""

import codecs
import csv
import io
import re
import unicodedata

import numpy as np

from diffxi import limits
from diffxi.data.reader.cells import is_date, is_number
from diffxi.data.reader.request import ReadRequest, Subject
from diffxi.data.reader.stages import Grid, spread

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"  # a tie goes to the earlier, since a comma may be part of a number
_LONE_NUMBER = re.compile(r"\D*\d+(\W\d{3})*([.,]\d+)?\D*")
_PIECE = 2**18  # bytes
_UNIT = "\x00"  # stands between cells once quotes are resolved; decoded text has none


def split_text(content: bytes, request: ReadRequest) -> Grid:
    if grid := _split_plain(content, request):
        return grid
    text = _decode(content, request)
    if "\r" in text:
        text = re.sub("\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return _split(text, request)


def _split_plain(content: bytes, request: ReadRequest) -> Grid | None:
    """The grid of a large file in ASCII without quotes, which then need not be decoded."""
    if len(content) < _PIECE or not content.isascii():
        return None
    content = content.replace(b"\r\n", b"\n") if b"\r" in content else content
    if any(mark in content for mark in b'"\r\0\x1a') or re.match(rb"(?i)sep=|\s*[<{]", content):
        return None
    starts = (content.rfind(b"\n", 0, at) + 1 for at in spread(len(content), 100).tolist())
    sample = b"\n".join(content[at : at + 300].partition(b"\n")[0] for at in starts)
    separator = _find_separator(sample.decode(), request.subject)
    return None if separator == " " else _grid(content, separator, separator, request)


def _split(text: str, request: ReadRequest) -> Grid:
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(text, request.subject)
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    if '"' not in text:
        return _grid(text.encode(), separator, separator, request)
    if _quotes_are_needless(text, separator):
        return _grid(text.replace('"', "").encode(), separator, separator, request)
    resolved = _resolve_quotes(text, separator, request)
    # A spreadsheet that expected another separator saves each line as one quoted cell.
    if _UNIT not in resolved and '"' not in resolved:
        lone = [_LONE_NUMBER.fullmatch(line) is not None for line in _sample_lines(resolved)]
        if 2 * sum(lone) < len(lone):
            return _split(resolved, request)
    return _grid(resolved.encode(), _UNIT, separator, request)


def _decode(content: bytes, request: ReadRequest) -> str:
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


def _resolve_quotes(text: str, separator: str, request: ReadRequest) -> str:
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


def _grid(content: bytes, split_at: str, separator: str, request: ReadRequest) -> Grid:
    """The grid over the text's own bytes, so that no cell is copied."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not split_at.isascii():
        content, split_at = content.replace(split_at.encode(), _UNIT.encode()), _UNIT
    for mark, limit, what in (
        ("\n", limits.MAX_ROWS, "rows"),
        (split_at, limits.MAX_CELLS, "cells"),
    ):
        if len(content) > limit:
            request.require_within(content.count(mark.encode()), limit, what)
    raw = np.frombuffer(content, np.uint8)
    whole, text = (np.int32, pa.string()) if len(raw) < 2**31 else (np.int64, pa.large_string())
    ends = []
    for at in range(0, len(raw) + 1, _PIECE):  # pieces that fit the processor's cache
        piece = raw[at : at + _PIECE]
        found = np.flatnonzero((piece == ord(split_at)) | (piece == ord("\n")))
        ends.append((at + found).astype(whole))
    bounds: np.ndarray = np.empty(2 * sum(map(len, ends)) + 4, whole)
    marks = np.concatenate(ends, out=bounds[1:-3:2])
    bounds[0], bounds[-3:] = 0, len(raw)
    np.add(marks, 1, out=bounds[2:-2:2])
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(content)]
    entries = pa.Array.from_buffers(text, len(bounds) - 1, buffers)
    if not content.isascii() or any(ord(space) in content for space in " \t" if space != split_at):
        entries = pc.utf8_trim_whitespace(entries)
    starts = np.concatenate([[0], np.flatnonzero(raw[marks] == ord("\n")) + 1, [len(marks) + 1]])
    return Grid(entries, starts, np.arange(1, len(starts)), separator)
