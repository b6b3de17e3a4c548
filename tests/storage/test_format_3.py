"""The samples were written by the release that defined the format. Never regenerate them."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from tests.support import ROOT

SAMPLES = ROOT / "tests/learned/samples/v3"


@pytest.mark.parametrize(
    "name", ["run", "run/checkpoints/step_0000002.safetensors", "export.csv", "export.npz"]
)
def test_an_export_opens_whole_and_gives_the_weights_that_it_gave(name):
    learned = diffxi.load(SAMPLES / name)
    assert (learned.origin.history, learned.origin.first_date) == (48, "2001-01-31")
    assert learned.origin.reading == {"read": {"benchmark.kind": "fractions"}}
    assert set(learned.origin.file_digests) == {"returns", "benchmark"}
    assert "'A' are not trading" in " ".join(learned.warnings)
    result = diffxi.allocate(
        learned, SAMPLES / "returns.csv", max_variance=learned.max_variance * learned.risk_scale
    )
    stored = pd.read_csv(SAMPLES / "weights.csv", index_col=0)
    np.testing.assert_allclose(result.table.loc[stored.index, list(stored)], stored, atol=1e-8)
    assert "changed" not in " ".join(diffxi.allocate(learned).warnings)


def test_a_refined_policy_with_impact_gives_the_weights_that_it_gave():
    folder = SAMPLES / "policy"
    files = (folder / name for name in ("xi.json", "returns.csv", "forecasts.csv"))
    result = diffxi.allocate(*files, holdings={"A": 0.1, "B": -0.1})
    stored = pd.read_csv(folder / "weights.csv", index_col=0)["weight"]
    np.testing.assert_allclose(result.weights[stored.index], stored, atol=1e-8)


@pytest.mark.parametrize("desk", ["policy", "every_term"])
def test_a_backtest_gives_the_figures_and_the_problems_that_it_gave(desk):
    folder = SAMPLES / desk / "backtest"
    loaded = diffxi.load(folder)
    costs, weights = (
        pd.read_csv(folder / name, index_col=0) for name in ("costs.csv", "weights/learned.csv")
    )
    np.testing.assert_allclose(loaded.costs, costs, atol=1e-12)
    for date, stored in weights.iterrows():
        np.testing.assert_allclose(diffxi.robust_weights(**loaded.terms(date)), stored, atol=1e-8)


def test_a_wide_export_follows_later_returns_by_its_own_factors_and_record_of_risk():
    folder = SAMPLES / "wide"
    fresh = {"refresh_sigma": True, "holdings": {"A0": 0.1, "A1": -0.1}}
    result = diffxi.allocate(folder / "xi.npz", folder / "returns.csv", **fresh)
    stored = pd.read_csv(folder / "weights.csv", index_col=0)["weight"]
    np.testing.assert_allclose(result.weights[stored.index], stored, atol=1e-8)


def test_an_export_with_every_term_gives_the_weights_that_it_gave():
    folder = SAMPLES / "every_term"
    stored = pd.read_csv(folder / "weights.csv", index_col=0)
    holdings = dict(zip("ABCDEF", [0.2, 0.05, 0.2, 0.2, 0.2, 0.15], strict=True))
    for column, config in (("stored", None), ("later", folder / "config.toml")):
        result = diffxi.allocate(folder / "xi.json", holdings=holdings, config=config)
        np.testing.assert_allclose(result.weights, stored[column], atol=1e-8)
