"""Turn the bytes of a text file into a grid of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator

import charset_normalizer

from diffxi import size_limits
from diffxi.data.reader.cells import is_date, is_number
from diffxi.data.reader.request import ReadRequest, Subject
from diffxi.data.reader.stages import Grid, spread

# In order of preference, where several read as well. UTF-8 is never valid by chance.
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "cp932", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SEPARATORS = "\t;|,"  # a tie goes to the earlier, since a comma may be part of a number
_LONE_NUMBER = re.compile(r"\D*\d+(\W\d{3})*([.,]\d+)?\D*")


def split_text(content: bytes, request: ReadRequest) -> Grid:
    fits = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
    text = str(min(fits, key=_preference, default="")).rstrip("\x1a\0")
    if not fits or "\0" in text:
        raise request.refusal(
            "this is not text, a workbook, a zip or Parquet, or it is damaged. Save it as CSV."
        )
    if re.match(r"(?i)\s*(<!doctype|<html|<\?xml|<table|{)", text):
        raise request.refusal("this is a web page, XML or JSON, not a table. Save it as CSV.")
    if "\r" in text:
        text = re.sub("\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
    text = text.replace("\r", "\n").replace("\ufeff", "").replace("\u200b", "")
    # An accent may be stored apart from its letter, and names must match across files.
    return _split(unicodedata.normalize("NFC", text), request)


def _preference(fit: charset_normalizer.CharsetMatch) -> tuple[bool, float, int]:
    return fit.encoding != "utf_8", round(fit.chaos, 1), _ENCODINGS.index(fit.encoding)


def _split(text: str, request: ReadRequest) -> Grid:
    import pyarrow as pa
    import pyarrow.compute as pc

    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(text, request.subject)
    if separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    if len(text) > min(size_limits.MAX_ROWS, size_limits.MAX_CELLS):
        request.require_within(text.count("\n"), size_limits.MAX_ROWS, "rows")
        request.require_within(text.count(separator), size_limits.MAX_CELLS, "cells")
    if '"' not in text:
        whole = pa.array([text], pa.string() if len(text) < 2**29 else pa.large_string())
        lines = pc.split_pattern(whole, "\n").flatten()
        del whole
        return Grid.from_rows(pc.split_pattern(lines, separator), separator=separator)
    grid = Grid.from_rows(_quoted_rows(text, separator, request), separator=separator)
    # A spreadsheet that expected another separator saves each line as one quoted cell.
    if grid.lengths.max() == 1 and '"' not in (inner := "\n".join(grid.cells.to_pylist())):
        lone = [_LONE_NUMBER.fullmatch(line) is not None for line in _sample_lines(inner)]
        if 2 * sum(lone) < len(lone):
            return _split(inner, request)
    return grid


def _quoted_rows(text: str, separator: str, request: ReadRequest) -> Iterator[list[str]]:
    """A row for each line, so that messages number them as an editor does."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf"\n(?:[^\n]*{re.escape(separator)})?-?\d+[-./,]\d")
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                if any(map(swallowed_row.search, row)):
                    raise csv.Error
                row = [cell.replace("\n", " ") for cell in row]
            yield row or [""]
            yield from [[""]] * (reader.line_num - done - 1)
            done = reader.line_num
    except csv.Error:
        raise request.refusal(
            f"row {done + 1} opens a quote that it does not close. Remove or close it."
        ) from None


def _sample_lines(text: str) -> list[str]:
    starts = sorted({text.rfind("\n", 0, at) + 1 for at in spread(len(text), 40).tolist()})
    lines = [text[start : start + 300].partition("\n")[0] for start in starts]
    return [unicodedata.normalize("NFKC", line) for line in lines if re.search(r"\d", line)]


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
        if usual or subject.name in ("sectors", "bounds"):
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
