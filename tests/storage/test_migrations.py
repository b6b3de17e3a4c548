"""Runs that release 0.1 began. Its samples were written by it, and are never regenerated."""

import shutil

import numpy as np
import pandas as pd
import pytest

import diffxi
from tests.support import ROOT


@pytest.fixture
def samples(tmp_path):
    return shutil.copytree(ROOT / "tests/learned/samples/v1", tmp_path / "v1")


def test_an_unfinished_historical_run_with_gaps_is_finished_by_today_s_learner(samples, caplog):
    run = samples / "unfinished/run"
    expected = diffxi.fit(config=run / "config.toml")
    assert diffxi.fit(out=run, resume=True).xi.equals(expected.xi)
    assert diffxi.load(run).origin.objective == "mean"
    assert "An earlier release began this run" in caplog.text


def test_an_unfinished_backtest_is_walked_again_by_today_s_learner(samples, warned):
    folder = samples / "backtest"
    stored = pd.read_csv(folder / "returns.csv", index_col=0)
    max(folder.glob("checkpoints/*")).unlink()
    config = shutil.copy(folder / "config.toml", folder / "as_written.toml")
    expected = diffxi.backtest(config=config)
    result = diffxi.backtest(out=folder, resume=True)
    assert "An earlier release began this run" in warned()
    assert result.returns.equals(expected.returns)
    # The changelog names the keys that give that release's results.
    earlier = diffxi.backtest(config=config, cost_aversion=0, risk_scale=1)
    untrained = ["markowitz", "equal_weight", "min_variance", "paper_rule", "chi_square"]
    np.testing.assert_allclose(earlier.returns[untrained], stored[untrained])
    assert diffxi.backtest(out=folder, resume=True).returns.equals(result.returns)
    assert "earlier release" not in warned()


@pytest.mark.parametrize(
    ("version", "run"),
    [("v1", "unfinished/run"), ("v1", "run"), pytest.param("v2", "run", marks=pytest.mark.slow)],
)
def test_resuming_a_finished_run_for_its_report_leaves_its_export(tmp_path, version, run):
    folder = shutil.copytree(ROOT / "tests/learned/samples" / version, tmp_path / "copy") / run
    if not (folder / "xi.json").exists():  # a historical run, finished with any export of its time
        shutil.copy(folder.parent.parent / "run/xi.json", folder)
    before = (folder / "xi.json").read_bytes()
    resumed = diffxi.fit(out=folder, resume=True)
    assert (folder / "xi.json").read_bytes() == before
    assert resumed.xi.equals(diffxi.load(folder).xi)
