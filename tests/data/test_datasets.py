"""Named data sets, from DIFFXI_DATA and from a loopback server."""

import hashlib
import http.server
import io
import logging
import threading
import zipfile

import pandas as pd
import pooch
import pytest

from diffxi import size_limits
from diffxi.data import datasets, read_returns
from diffxi.errors import DataError

ARCHIVE = "/4_Industries_CSV.zip"


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        answer = self.server.files.get(self.path, 404)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "hang up":
            return
        answer = fault if isinstance(fault, int) else answer
        self.send_response(answer if isinstance(answer, int) else 200)
        if fault == "cut short":
            self.send_header("Content-Length", str(len(answer)))
            answer = answer[:100]
        self.end_headers()
        self.wfile.write(b"" if isinstance(answer, int) else answer)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monthly, monkeypatch, tmp_path):
    """Stands in for both publishers, with an empty cache and no DIFFXI_DATA."""
    paper = monthly.returns.to_csv(index=False, header=False).encode()
    table = (100 * monthly.returns).rename_axis(None).to_csv(date_format="%Y%m")
    french = io.BytesIO()
    with zipfile.ZipFile(french, "w") as archive:
        archive.writestr("4_Industries.CSV", f"A preamble.\n\n  Monthly\n{table}")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked = {"/paper.csv": paper, ARCHIVE: french.getvalue()}, []
        server.faults = []
        monkeypatch.setattr(datasets, "_PAUSES_SECONDS", (0, 0))
        address = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setattr(datasets, "PAPER_URL", address + "paper.csv")
        monkeypatch.setattr(datasets, "PAPER_SHA256", hashlib.sha256(paper).hexdigest())
        monkeypatch.setattr(datasets, "FRENCH_URL", address)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DIFFXI_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_french_is_downloaded_once_and_credited(server, monthly, caplog):
    caplog.set_level(logging.INFO, "diffxi")
    for name in ("french:4_Industries", "french:4_Industries_CSV.zip"):
        monthly.check(read_returns(name))
    assert server.asked == [ARCHIVE]
    assert "Kenneth R. French" in caplog.text


def test_paper_sectors_get_their_dates(server, monthly):
    monthly.returns.index = pd.date_range("1987-01", periods=60, freq="ME")
    monthly.check(read_returns("paper-sectors"), named=False)


def test_diffxi_data_comes_first(server, monthly, saved, monkeypatch):
    path = saved((100 * monthly.returns).to_csv(), "4_industries.CSV")
    monkeypatch.setenv("DIFFXI_DATA", str(path.parent))
    monthly.check(read_returns("french:4_Industries"))
    assert server.asked == []


def test_a_changed_copy_of_the_papers_file_is_refused(server, saved, monkeypatch):
    server.files["/paper.csv"] += b"0,0,0,0\n"
    with pytest.raises(DataError, match="download is not the published file"):
        read_returns("paper-sectors")
    path = saved(server.files["/paper.csv"], "GICS_returns.csv")
    monkeypatch.setenv("DIFFXI_DATA", str(path.parent))
    with pytest.raises(DataError, match=r"GICS_returns\.csv' is not the published file"):
        read_returns("paper-sectors")


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(404, "check the name"), (503, "status 503"), (b"<html>Sign in", "other than a zip")],
)
def test_a_bad_answer_is_explained_and_not_cached(server, monthly, answer, cause):
    good, server.files[ARCHIVE] = server.files[ARCHIVE], answer
    with pytest.raises(DataError, match=cause):
        read_returns("french:4_Industries")
    server.files[ARCHIVE] = good
    monthly.check(read_returns("french:4_Industries"))


@pytest.mark.parametrize("fault", [503, 429, "hang up", "cut short"])
def test_a_passing_fault_is_retried(server, monthly, fault):
    server.faults = [fault, fault]
    monthly.check(read_returns("french:4_Industries"))
    assert server.asked == 3 * [ARCHIVE]


def test_a_missing_file_is_asked_for_once(server):
    with pytest.raises(DataError, match="check the name"):
        read_returns("french:5_Industries")
    assert len(server.asked) == 1


def test_offline(server):
    server.faults = 3 * ["hang up"]
    with pytest.raises(DataError, match=r"offline.*paper\.csv.*DIFFXI_DATA"):
        read_returns("paper-sectors")


def test_a_download_is_bounded(server, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(DataError, match="download is past"):
        read_returns("paper-sectors")


@pytest.mark.parametrize("name", ["french:", "french:../x", "french:a/b", "french:a?b"])
def test_a_name_is_never_a_path(server, name):
    with pytest.raises(DataError, match="names no file"):
        read_returns(name)
    assert server.asked == []


def test_the_papers_own_data(real_data):
    read = read_returns("paper-sectors")
    assert list(read.index[[0, -1]].strftime("%Y-%m")) == ["1987-01", "2016-12"]
    assert read.to_numpy().mean() == pytest.approx(0.01311759, abs=1e-8)
