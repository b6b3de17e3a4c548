"""Mangled and oversized input."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffxi import DiffxiError, size_limits
from diffxi.data import read_estimates, read_matrix, read_returns
from diffxi.errors import DataError

SCRAPS = [
    *',;\t\n\r" %-(.0#\0é²٣',
    "",
    "NA",
    "1e999",
    "-99.99",
    "Date",
    "2015-13-01",
    "sep=",
    "Close",
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 4000),
        st.sampled_from([0, 1, 7, 60, 5000]),
        st.sampled_from(SCRAPS).map(str.encode) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=5,
)
OPTIONS = st.sampled_from(
    [{}, {}, {"frequency": "quarterly"}, {"kind": "prices"}, {"kind": "log"}, {"start": "2015-06"}]
)


@pytest.fixture(scope="module")
def originals(make_market):
    market = make_market(14)
    workbook = io.BytesIO()
    market.prices.to_excel(workbook)
    texts = [
        market.returns.to_csv(),
        market.returns.to_csv(index=False, header=False),
        "Title\n\n" + market.prices.round(2).to_csv(sep=";", decimal=",", date_format="%d/%m/%y"),
        market.returns.stack().rename_axis(["date", "ticker"]).rename("ret").to_csv(),
        pd.concat({"Close": market.prices, "Open": market.prices}, axis=1).round(2).to_csv(),
        market.returns.cov().round(5).to_csv(),
    ]
    return [*map(str.encode, texts), market.returns.to_parquet(), workbook.getvalue()]


@pytest.mark.filterwarnings("error", "ignore:Generating overly large repr")
@settings(max_examples=300)
@given(which=st.integers(0, 7), edits=EDITS, options=OPTIONS)
def test_mangled_input_gives_a_result_or_a_diffxi_error(
    originals, tmp_path_factory, which, edits, options
):
    content = originals[which]
    for position, cut, scrap in edits:
        position %= len(content) + 1
        content = content[:position] + scrap + content[position + cut :]
    path = tmp_path_factory.getbasetemp() / "mangled"
    path.write_bytes(content)
    for read in (lambda path: read_returns(path, **options), read_estimates, read_matrix):
        try:
            frame = read(path)
        except DiffxiError as error:
            message = str(error)
        else:
            message = frame.attrs.get("summary", str(path))
            assert frame.size
            assert (frame.dtypes == np.float64).all()
            assert not np.isinf(frame.to_numpy()).any()
            assert frame.index.is_unique
            assert frame.columns.is_unique
        assert message.startswith(str(path))
        assert message.isprintable()


@pytest.mark.parametrize(
    ("limit", "value", "what"),
    [("MAX_ROWS", 59, "rows"), ("MAX_CELLS", 200, "cells"), ("MAX_ASSETS", 3, "assets")],
)
def test_limits_hold_for_every_container(monthly, saved, monkeypatch, limit, value, what):
    monkeypatch.setattr(size_limits, limit, value)
    returns = monthly.returns
    for source in (
        returns,
        returns.to_numpy(),
        saved(returns.to_csv()),
        saved(returns.stack().to_csv(), "long.csv"),
        saved(returns.to_parquet(), "market.parquet"),
    ):
        with pytest.raises(DataError, match=f"{what}: .* past diffxi's limit"):
            read_returns(source)


def refused_within(source, what, most_bytes):
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=f"{what}.*past diffxi's limit"):
            read_returns(source)
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(members):
            archive.writestr(f"{number}.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_size_is_refused_before_it_is_held(saved, monkeypatch, pack):
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 2**23)
    refused_within(saved(pack(b"0,0\n" * 2**22)), "bytes", 2**23)


def test_archives_within_an_archive_share_the_limit(saved, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(DataError, match="unpacked bytes"):
        read_returns(saved(zipped(*[gzip.compress(b"0,0\n" * 1000)] * 3)))


@pytest.mark.parametrize(
    ("shape", "what"), [((10**8, 1), "rows"), ((10**6, 10**3), "cells"), ((2, 10**6), "columns")]
)
def test_a_huge_array_is_refused_before_it_is_copied(shape, what):
    refused_within(np.broadcast_to(0.01, shape), what, 2**20)


def test_a_sparse_long_table_is_refused_before_it_is_spread(saved, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_CELLS", 10**6)
    dates = pd.date_range("2000", periods=2000).repeat(2)
    table = pd.DataFrame({"date": dates, "ticker": [f"A{i}" for i in range(4000)], "ret": 0.01})
    refused_within(saved(table.to_csv(index=False)), "cells", 2**24)


def test_a_stray_cell_in_a_far_corner_of_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["CZ1000000"] = 1
    book.save(path := tmp_path / "market.xlsx")
    refused_within(path, "cells", 2**22)
