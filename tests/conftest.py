import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which the project may not distribute."""
    folder = os.environ.get("DIFFXI_DATA")
    if not folder or not (Path(folder) / "GICS_returns.csv").exists():
        pytest.skip("DIFFXI_DATA does not name a folder with the real data sets")
    return Path(folder)
