import gc
import logging
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import diffxi
from diffxi.cli.app import execute
from tests.support import BRIEF, monthly

NAMED_DATA_SETS = (
    "GICS_returns.csv",
    "10_Industry_Portfolios.CSV",
    "49_Industry_Portfolios.CSV",
    "5_Industry_Portfolios_Daily.csv",
)

# Nothing is timed, so a slow or busy machine fails no test.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that torch, pandas and cvxpy have imported


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which the project may not distribute."""
    folder = os.environ.get("DIFFXI_DATA")
    if not folder:
        pytest.skip("DIFFXI_DATA, the folder of real data sets, is not set")
    # diffxi would download these, and a test must reach no network.
    if missing := [name for name in NAMED_DATA_SETS if not Path(folder, name).exists()]:
        pytest.fail(f"DIFFXI_DATA is {folder}, which lacks {', '.join(missing)}")
    return Path(folder)


@pytest.fixture
def returns():
    """Ten years of four assets, dated."""
    return monthly()


@pytest.fixture
def returns_file(returns, tmp_path):
    returns.to_csv(tmp_path / "returns.csv")
    return tmp_path / "returns.csv"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = 0
        try:
            execute([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def warned(caplog):
    """The warnings logged since this was last called, as one text."""

    def since_last_call():
        text = "\n".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)
        caplog.clear()
        return text

    return since_last_call


@pytest.fixture(scope="session")
def learned():
    """A Ξ trained on trailing means of the months from 2000 to 2009."""
    return diffxi.fit(monthly(), window=12, **BRIEF)


@pytest.fixture(scope="session")
def forecasts():
    """Forecasts from January 2000 to December 2014."""
    return monthly(periods=180, seed=1) / 5


@pytest.fixture(scope="session")
def learned_on_forecasts(forecasts):
    return diffxi.fit(monthly(), forecasts[:121], **BRIEF)
