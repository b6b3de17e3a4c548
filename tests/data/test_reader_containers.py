"""Encodings, separators, archives, workbooks and objects in memory."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from itertools import combinations

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from diffxi.data import read_costs, read_returns, read_weights
from diffxi.errors import DataError
from diffxi.storage.files import csv_text


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r\r\n"])
def test_encodings_and_line_ends(monthly, saved, encoding, line_end):
    text = monthly.returns.to_csv(sep="\t", lineterminator=line_end)
    monthly.check(read_returns(saved(text.encode(encoding))))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_short_files_are_not_taken_for_another_encoding(saved, encoding):
    for names in combinations(["£100", "Año", "L’Oréal", "€", "Ørsted", "1\xa0A", "Größe"], 2):
        text = "asset,cost\n" + "".join(f"{name},5\n" for name in names)
        assert tuple(read_costs(saved(text.encode(encoding))).index) == names


def test_names_that_diffxi_escaped_for_spreadsheets_come_back(make_market, saved):
    market = make_market(names=["@ES", "=A1", "'t Hoen", "-X"])
    market.check(read_returns(saved(csv_text(market.returns))))
    weights = market.returns.abs().iloc[0].rename("weight").rename_axis("asset")
    assert read_weights(saved(csv_text(weights.to_frame()))).values.to_dict() == weights.to_dict()


TEXTS = {
    "semicolons": lambda r: r.to_csv(sep=";"),
    "bars": lambda r: r.to_csv(sep="|"),
    "carriage returns": lambda r: r.to_csv(lineterminator="\r"),
    "aligned with spaces": lambda r: r.to_string(),
    "space after comma": lambda r: r.to_csv().replace(",", ", "),
    "trailing comma": lambda r: r.to_csv().replace("\n", ",\n"),
    "sep line": lambda r: "sep=;\n" + r.to_csv(sep=";", decimal=","),
    "every cell quoted": lambda r: r.to_csv(quoting=csv.QUOTE_ALL),
    "quoted decimal commas": lambda r: r.to_csv(decimal=","),
    "every line quoted": lambda r: "".join(f'"{line}"\n' for line in r.to_csv().splitlines()),
    "gzip": lambda r: gzip.compress(r.to_csv().encode()),
    "bzip2": lambda r: bz2.compress(r.to_csv().encode(), 1),
    "xz": lambda r: lzma.compress(r.to_csv().encode()),
    "zip": lambda r: zipped({"__MACOSX/._a.csv": b"\0\5", "a.pdf": b"\0", "a.csv": r.to_csv()}),
    "parquet": lambda r: r.to_parquet(),
    "parquet with a date column": lambda r: r.reset_index().to_parquet(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_content_decides_the_form_whatever_the_name(monthly, saved, form):
    monthly.check(read_returns(saved(TEXTS[form](monthly.returns), "market.dat")))


def test_xlsx_takes_the_sheet_with_data_or_the_one_named(monthly, tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["Version", 2.1])
    for title, frame in (("Net", monthly.returns), ("Doubled", 2 * monthly.returns)):
        sheet = book.create_sheet(title)
        sheet["B2"] = "A title"
        sheet.append([None, "Date", *frame])
        for row in frame.itertuples():
            sheet.append([None, *row])
    book.save(path := tmp_path / "market.xlsx")
    monthly.check(read_returns(path))
    assert "Doubled" in caplog.text
    monthly.check(read_returns(path, table="doubled") / 2)


def test_xls(monthly, tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Prices")
    as_date = xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for column, name in enumerate(monthly.prices, 1):
        sheet.write(0, column, name)
    for row, (date, *prices) in enumerate(monthly.prices.itertuples(), 1):
        sheet.write(row, 0, date, as_date)
        for column, price in enumerate(prices, 1):
            sheet.write(row, column, price)
    book.save(path := tmp_path / "market.xls")
    monthly.check(read_returns(path))


FRAMES = {
    "percent": lambda m: 100 * m.returns,
    "prices, newest first": lambda m: m.prices[::-1],
    "periods": lambda m: m.returns.to_period("M"),
    "time zone": lambda m: m.returns.tz_localize("Asia/Tokyo"),
    "date objects": lambda m: m.returns.set_axis(m.returns.index.date),
    "yyyymm": lambda m: m.returns.set_axis(m.returns.index.strftime("%Y%m").astype(int)),
    "text": lambda m: m.returns.reset_index().astype(str),
    "single precision": lambda m: m.returns.astype("float32"),
    "arrow": lambda m: m.returns.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "stacked series": lambda m: m.returns.stack(),
    "dates across": lambda m: m.returns.T,
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(monthly, form):
    frame = FRAMES[form](monthly)
    before = frame.copy()
    monthly.check(read_returns(frame))
    assert frame.equals(before)


def test_arrays_get_names_and_no_year(monthly):
    read = read_returns(monthly.prices.to_numpy())
    monthly.check(read, dated=False, named=False)
    assert list(read.columns) == ["asset_1", "asset_2", "asset_3", "asset_4"]
    assert read.attrs["periods_per_year"] is None


def test_a_frame_gets_the_same_checks_as_a_file(make_market, saved):
    doubtful = 100 * make_market(100, "B", 0.002).returns
    for source in (doubtful, saved(doubtful.to_csv())):
        with pytest.raises(DataError, match="--kind percent"):
            read_returns(source)


def test_reading_a_result_again_changes_nothing(make_market):
    wild = make_market(100, "B", 0.2).returns
    first = read_returns(wild, kind="fractions", periods_per_year=250)
    second = read_returns(first)
    pd.testing.assert_frame_equal(second, first)
    assert second.attrs == first.attrs


def test_a_changed_result_is_checked_again(monthly):
    result = read_returns(monthly.returns.to_numpy(), periods_per_year=13)
    again = read_returns(100 * result)
    monthly.check(again, dated=False, named=False)
    assert again.attrs["periods_per_year"] == 13


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no table"),
        (b"Date,A,B\n", "no table"),
        (b"<html><body>Sign in</body></html>", "web page"),
        (b"\x80\x04\x95\x00\x00\x00pickled" + b"data" * 20, "not text"),
        (gzip.compress(b"1,2\n" * 99)[:-9], "damaged"),
        (zipped({"a.csv": "1,2\n"})[:-9], "damaged"),
        (b"PAR1 cut short", "damaged"),
        (b'Date,A\n2020-01-31,"0.1\n2020-02-29,0.2\n', "row 2 opens a quote"),
    ],
    ids=range(8),
)
def test_unreadable_files_are_named_with_the_cause(saved, content, cause):
    with pytest.raises(DataError, match=rf"market\.csv: .*{cause}"):
        read_returns(saved(content))


def test_things_that_are_no_table(tmp_path):
    for source, cause in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "folder"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (pd.DataFrame(), "empty"),
    ]:
        with pytest.raises(DataError, match=cause):
            read_returns(source)
