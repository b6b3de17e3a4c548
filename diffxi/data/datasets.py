"""Named data sets: looked for in DIFFXI_DATA, then in the cache, then downloaded."""

import hashlib
import logging
import os
import re
import time
import zipfile
from dataclasses import dataclass
from pathlib import Path

from diffxi import size_limits
from diffxi.errors import DataError

log = logging.getLogger(__name__)

PAPER_URL = (
    "https://raw.githubusercontent.com/vmpatil/robust-portfolio/"
    "7decfad82534c5d6dc86c3f9c311897116a592ae/data/GICS/GICS_returns.csv"
)
PAPER_SHA256 = "788367a6d2cb1adb7a0d1860dc0e0d8a9fe8906e54442f9b2d2a8197aed1c209"
FRENCH_URL = "https://mba.tuck.dartmouth.edu/pages/faculty/ken.french/ftp/"
_TIMEOUT_SECONDS = 30
_PAUSES_SECONDS = (0.5, 2.0)  # before the second try and the third
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


@dataclass(frozen=True)
class DataSet:
    name: str
    url: str
    file_names: tuple[str, ...]  # as downloaded, then as a user may have unpacked it
    credit: str
    unit: str
    sha256: str | None = None  # French's files change every month
    first_month: str | None = None  # for a monthly file without dates

    def fetch(self) -> Path:
        path = self._local_copy() or self._download()
        log.info("%s: data from %s", self.name, self.credit)
        return path

    def _local_copy(self) -> Path | None:
        folder = os.environ.get("DIFFXI_DATA")
        if not folder or not Path(folder).is_dir():
            return None
        try:
            held = {path.name.lower(): path for path in sorted(Path(folder).iterdir())}
            found = next((held[n.lower()] for n in self.file_names if n.lower() in held), None)
            if found and self.sha256 and _sha256(found) != self.sha256:
                raise DataError(
                    f"{self.name}: {str(found)!r} is not the published file (its SHA-256 differs). "
                    "Remove it, or give its path to read it as it is."
                )
        except OSError as error:
            raise DataError(f"{self.name}: DIFFXI_DATA cannot be read ({error}).") from None
        return found

    def _download(self) -> Path:
        import pooch

        pooch.get_logger().setLevel(logging.WARNING)
        try:
            folder = pooch.os_cache("diffxi")
            name = self.file_names[0]
            return Path(pooch.retrieve(self.url, self.sha256, name, folder, downloader=self._save))
        except DataError:
            raise
        except ValueError:
            problem = "the download is not the published file (its SHA-256 differs)"
        except OSError as error:  # requests' errors among them
            status = getattr(getattr(error, "response", None), "status_code", None)
            if status == 404:
                problem = "the server has no such file, so check the name"
            elif status:
                problem = f"the server answered with status {status}"
            elif error.filename:
                problem = f"the cache cannot be written ({error})"
            else:
                problem = "it could not be downloaded; you may be offline"
        raise self._failure(problem)

    def _save(self, url: str, target: str, _: object) -> None:
        """Pooch's downloader. It tries again after a passing fault, and caches no error page.

        urllib3's `Retry` would not do, since it never repeats a streamed body that was cut short.
        """
        import requests

        log.info("%s: downloading %s", self.name, url)
        for pause in (*_PAUSES_SECONDS, None):
            try:
                self._receive(url, Path(target))
                break
            except requests.RequestException as error:
                status = getattr(error.response, "status_code", None)
                if pause is None or status not in (None, *_PASSING_STATUSES):
                    raise
                log.info("%s: the download failed; trying again in %g s", self.name, pause)
                time.sleep(pause)
        if url.endswith(".zip") and not zipfile.is_zipfile(target):
            raise self._failure("the server sent something other than a zip file")

    def _receive(self, url: str, target: Path) -> None:
        import requests

        with requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response:
            response.raise_for_status()
            with target.open("wb") as file:
                for chunk in response.iter_content(2**16):
                    file.write(chunk)
                    if file.tell() > size_limits.MAX_FILE_BYTES:
                        raise self._failure("the download is past diffxi's limit on size")

    def _failure(self, problem: str) -> DataError:
        return DataError(
            f"{self.name}: {problem}. You can save {self.url} in a folder yourself, "
            "and set the environment variable DIFFXI_DATA to that folder."
        )


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find(name: str) -> DataSet | None:
    """The data set so named, or None if the name is a path."""
    if name == "paper-sectors":
        credit = "Kocuk and Cornuéjols (2020)"
        files = ("GICS_returns.csv",)
        return DataSet(name, PAPER_URL, files, credit, "returns", PAPER_SHA256, "1987-01")
    if not name.startswith("french:"):
        return None
    stem = re.sub(r"(?i)(_csv)?\.(zip|csv)$|_csv$", "", name.removeprefix("french:"))
    if not re.fullmatch(r"[A-Za-z0-9][\w()+-]{0,100}", stem, re.ASCII):
        raise DataError(
            f"{name!r} names no file of Kenneth French's library. "
            "Write it as in french:10_Industry_Portfolios."
        )
    archive = f"{stem}_CSV.zip"
    names = (archive, f"{stem}.csv", f"{stem}.zip")
    return DataSet(name, FRENCH_URL + archive, names, "Kenneth R. French's data library", "percent")
