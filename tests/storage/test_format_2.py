"""The samples were written by the release that defined the format. Never regenerate them."""

import shutil

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.mandate.exposures import Group
from tests.support import ROOT, contents, sectors_of

SAMPLES = ROOT / "tests/learned/samples/v2"
DESK = SAMPLES / "desk"
EXPORTS = [
    "run",
    "run/xi.csv",
    "run/checkpoints/step_0000004.safetensors",
    "export.csv",
    "export.csv.json",
    "export.npz",
    "matrix.csv",
]


def table(path):
    return pd.read_csv(path, index_col=0)


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_opens_whole(name):
    learned = diffxi.load(SAMPLES / name)
    mandate, names = learned.mandate, learned.assets
    np.testing.assert_allclose(learned.xi, table(SAMPLES / "run/xi.csv")["xi"][names], rtol=1e-10)
    np.testing.assert_allclose(learned.benchmark, table(DESK / "benchmark.csv").iloc[-1][names])
    forecasts = table(DESK / "forecasts.csv").loc["2025-01-31"].set_index("asset").loc[names]
    np.testing.assert_allclose(learned.next_estimate, forecasts["forecast"])
    np.testing.assert_allclose(learned.features["standard_error"], forecasts["standard_error"])
    specific = table(DESK / "risk_model/specific_variance.csv").iloc[-1][names]
    np.testing.assert_allclose(learned.factors.specific_variance, specific)
    assert sectors_of(mandate) == table(DESK / "sectors.csv")["sector"].to_dict()
    costs = table(DESK / "costs.csv")["cost_bps"][names]
    np.testing.assert_allclose(1e4 * mandate.spread.rates.on(names), costs)
    assert mandate.groups == (Group("pair", mandate.assets[:2], max=0.05, active=True),)
    assert (mandate.max_turnover, mandate.max_sector_active) == (0.4, 0.03)
    assert learned.max_variance == pytest.approx(0.03**2 / 12)
    assert learned.origin.last_date == "2024-12-31"


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize("fresh", [False, True], ids=["as stored", "from its model"])
def test_an_export_gives_the_trades_that_it_gave(name, fresh):
    files = {"returns": DESK / "returns.csv", "estimates": DESK / "forecasts.csv"} if fresh else {}
    result = diffxi.allocate(SAMPLES / name, holdings=DESK / "holdings.csv", **files)
    stored = table(SAMPLES / "trades.csv")
    np.testing.assert_allclose(result.xi[stored.index], stored["xi"], rtol=1e-9)
    np.testing.assert_allclose(result.trades[stored.index], stored["trade"], atol=1e-7)


def test_resuming_a_finished_run_leaves_it_as_it_is(tmp_path, warned):
    copy = shutil.copytree(SAMPLES, tmp_path / "copy")
    resumed = diffxi.fit(out=copy / "run", resume=True)
    assert resumed.origin.data_hash == diffxi.load(SAMPLES / "run").origin.data_hash
    walk = diffxi.backtest(out=copy / "backtest", resume=True)
    np.testing.assert_allclose(walk.returns, table(SAMPLES / "backtest/returns.csv"), atol=1e-14)
    np.testing.assert_allclose(walk.xi, table(SAMPLES / "backtest/xi.csv"), rtol=1e-10)
    assert contents(copy) == contents(SAMPLES)
    assert "left as it is" in warned()
