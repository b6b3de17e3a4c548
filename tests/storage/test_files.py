import csv
import errno
import io
import os

import pandas as pd
import pytest

from diffxi import DiffxiError
from diffxi.storage import files


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    files.write_atomically(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DiffxiError, match="disk is full"):
        files.write_atomically(tmp_path / "file", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_no_cell_is_a_formula_and_numbers_are_untouched():
    names = ["=1+1", "+a", "-b", "@c", " =d", "'e", "\tf", "plain"]
    table = pd.DataFrame({"=head": names, "number": -0.1}, names)
    header, *rows = csv.reader(io.StringIO(files.csv_text(table)))
    assert header == ["", "'=head", "number"]
    assert [row[0][0] for row in rows] == ["'"] * 7 + ["p"]
    assert [[files.from_cell(cell) for cell in row] for row in rows] == [
        [name, name, "-0.1"] for name in names
    ]
