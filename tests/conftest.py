import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from diffxi.cli.app import execute
from tests.support import monthly

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which the project may not distribute."""
    folder = os.environ.get("DIFFXI_DATA")
    if not folder or not (Path(folder) / "GICS_returns.csv").exists():
        pytest.skip("DIFFXI_DATA does not name a folder with the real data sets")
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
