"""Next month is one command, which trades what the backtest would have."""

import os
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w

import diffxi
from diffxi import DiffxiError
from tests import desk
from tests.support import BRIEF, ROOT, monthly, remedies, sectors_of

REFIT = pd.Timestamp("2024-01-31")
OF_THE_BENCHMARK = ("benchmark", "max-tracking-error", "max-active-weight")
OF_RISK = ("risk-model", "sectors", "max-sector-active")


def write_desk(folder, without=(), last=None, **changes):
    """The example's files as they stood once the returns up to `last` were in, and its config."""
    shutil.copytree(desk.folder(), folder, dirs_exist_ok=True)
    costs = desk.table("costs")["cost_bps"]
    dates = desk.table("benchmark").index
    pd.DataFrame(np.outer(np.linspace(3, 1, len(dates)), costs), dates, costs.index).to_csv(
        folder / "costs.csv"
    )
    for path in folder.rglob("*.csv") if last else ():
        if "date" in (rows := pd.read_csv(path, dtype=str)):
            is_realised = path.stem in ("returns", "risk_free")
            end = last + pd.offsets.MonthEnd(0 if is_realised else 1)
            rows[pd.to_datetime(rows["date"]) <= end].to_csv(path, index=False)
    config = tomllib.loads((folder / "config.toml").read_text())
    config = {key: value for key, value in config.items() if key not in without}
    config |= {"history": 40, "refit-every": 20, **desk.SHORT, **changes}
    (folder / "config.toml").write_text(tomli_w.dumps(config))
    return folder / "config.toml"


def held_before(walk, date):
    weights = walk.weights["learned"].loc[:date].iloc[-2]
    grown = weights * (1 + desk.table("returns").loc[weights.name].fillna(0))
    return (grown / (grown.sum() + 1 - weights.sum())).rename("weight")


@pytest.mark.parametrize(
    "mandate",
    [{}, pytest.param({"without": (*OF_THE_BENCHMARK, *OF_RISK)}, marks=pytest.mark.slow)],
    ids=["the desk's", "estimated Σ and default cap"],
)
def test_a_backtest_holds_what_train_and_then_allocate_give_on_its_config(tmp_path, mandate):
    walk = diffxi.backtest(config=write_desk(tmp_path / "whole", **mandate))
    assert walk.refits.index[1] == REFIT
    config = write_desk(tmp_path / "live", last=REFIT - pd.offsets.MonthEnd(), **mandate)
    diffxi.fit(config=config).save(tmp_path / "xi.json")
    assert diffxi.load(tmp_path / "xi.json").origin.history == 40
    ways = [(REFIT, {}), (REFIT, {"config": config})]
    ways += [(REFIT + pd.offsets.MonthEnd(k), {"config": config}) for k in (1, 11)]
    for date, given in ways:
        write_desk(tmp_path / "live", last=date - pd.offsets.MonthEnd(), **mandate)
        result = diffxi.allocate(tmp_path / "xi.json", holdings=held_before(walk, date), **given)
        expected = walk.weights["learned"].loc[date]
        weights = result.weights.reindex(expected.index, fill_value=0)
        np.testing.assert_allclose(weights, expected, atol=1e-8, rtol=0)
        assert result.cost == pytest.approx(walk.costs.loc[date, "learned"])


def test_allocate_looks_back_as_far_as_training_did(returns):
    learned = diffxi.fit(returns[:100], history=60, window=12, **desk.SHORT)
    assert learned.xi.equals(diffxi.fit(returns[40:100], window=12, **desk.SHORT).xi)
    whole, window = (
        diffxi.allocate(learned, x, refresh_sigma=True) for x in (returns, returns[60:])
    )
    pd.testing.assert_series_equal(whole.weights, window.weights)
    assert not window.warnings
    assert not diffxi.allocate(learned, returns, history=120).xi.equals(whole.xi)


def test_files_that_have_moved_on_are_named_with_the_command_that_reads_them(cli, tmp_path):
    config = write_desk(tmp_path / "my desk", last=pd.Timestamp("2024-11-30"), steps=1)
    assert cli("train", "--config", config, "--out", "run").code == 0
    assert "changed" not in cli("allocate", "run").err
    write_desk(tmp_path / "my desk")
    (notice,) = (line for line in cli("allocate", "run").err.splitlines() if "changed" in line)
    assert all(name in notice for name in ("returns.csv", "forecasts.csv", "risk_model"))
    assert "sectors.csv" not in notice
    fresh = cli(
        "allocate", "run", "--config", notice.split("--config ")[1].split(" to the")[0].strip("'")
    )
    assert "(2025-01)" in fresh.out
    assert "changed" not in fresh.err
    (read,) = (line for line in fresh.err.splitlines() if "forecasts.csv" in line)
    assert "read as fractions" in read


def test_a_run_of_format_2_notices_newer_files_too(tmp_path):
    copy = shutil.copytree(ROOT / "tests/learned/samples/v2", tmp_path / "v2")
    assert "changed" not in " ".join(diffxi.allocate(copy / "run").warnings)
    later = (copy / "run/xi.json").stat().st_mtime + 86_400
    os.utime(copy / "desk/returns.csv", (later, later))
    remedies(diffxi.allocate, "'returns.csv' have changed", copy / "run")


def test_a_config_that_no_longer_matches_training_draws_a_warning(returns_file, tmp_path):
    learned = diffxi.fit(returns_file, window=12, **BRIEF)
    (tmp_path / "c.toml").write_text('returns = "returns.csv"\nwindow = 36\nend = "2008-12"\n')
    result = diffxi.allocate(learned, config=tmp_path / "c.toml")
    assert "'window' differ from training's" in " ".join(result.warnings)
    assert result.period == "2010-01"


def test_every_setting_of_the_mandate_can_be_given_to_allocate():
    learned, held = desk.neutral(), {"A": 0.1, "B": -0.1}
    limits = {"budget": 0.05, "max_gross": 0.3, "groups": {"pair": {"assets": ["C"], "min": 0.08}}}
    weights = diffxi.allocate(learned, holdings=held, **limits).weights
    assert weights.sum() == pytest.approx(0.05)
    assert weights.abs().sum() <= 0.3 + 1e-9
    assert weights["C"] >= 0.08 - 1e-9
    assert diffxi.allocate(learned, holdings=held, cost_aversion=1e3).turnover == 0
    assert diffxi.allocate(learned, holdings=held, cost_aversion=0).turnover > 0


def test_a_sector_in_another_case_is_the_stored_one(amounts):
    name, sector = next(iter(sectors_of(desk.trained().mandate).items()))
    plain = diffxi.allocate(desk.trained(), holdings=amounts)
    result = diffxi.allocate(desk.trained(), holdings=amounts, sectors={name: sector.upper()})
    pd.testing.assert_frame_equal(result.limits, plain.limits)
    assert sector.upper() in " ".join(result.warnings)


FIXED = {"A": 0.4, "B": 0.3, "C": 0.2, "D": 0.1}


def test_a_fixed_benchmark_s_member_is_back_after_a_blank_return(returns, tmp_path):
    returns.iloc[107, 0] = np.nan
    diffxi.fit(returns[:108], benchmark=FIXED, window=12, **BRIEF).save(tmp_path / "xi.json")
    assert diffxi.allocate(tmp_path / "xi.json", returns).benchmark.to_dict() == pytest.approx(
        FIXED
    )


def test_training_s_fixed_benchmark_is_taken_after_a_delisting(returns):
    returns.iloc[100:, 3] = np.nan
    learned = diffxi.fit(returns, benchmark=FIXED, window=12, **BRIEF)
    for given in (None, returns, returns[list("ABC")]):
        found = diffxi.allocate(learned, given, benchmark=FIXED).benchmark
        assert found[list("ABC")].tolist() == pytest.approx([4 / 9, 3 / 9, 2 / 9])


@pytest.mark.parametrize(("frequency", "shift"), [("W-WED", True), ("QE", False), ("B", False)])
def test_forecasts_alone_pick_the_benchmark_s_row_that_returns_would(frequency, shift):
    dates = pd.date_range("2000-01-01", periods=60, freq=frequency)
    returns, forecasts = (monthly(periods=60, seed=k).set_axis(dates) / (1 + 4 * k) for k in (0, 1))
    benchmark = (forecasts.abs() + 0.1).pipe(lambda sizes: sizes.div(sizes.sum(axis=1), axis=0))
    given = {"benchmark": benchmark, "shift_estimates": shift}
    learned = diffxi.fit(returns[:40], forecasts[:41], **given, **BRIEF)
    result = diffxi.allocate(
        learned, estimates=forecasts[:50], **given | {"benchmark": benchmark[: 50 + shift]}
    )
    np.testing.assert_allclose(result.benchmark, benchmark.iloc[49 + shift])


@pytest.mark.slow
def test_names_that_list_later_change_no_refit_of_a_long_history():
    days = pd.bdate_range("2010-01-01", periods=1205)
    returns = pd.DataFrame(np.random.default_rng(0).normal(3e-4, 0.01, (1205, 160)), days)
    returns.iloc[:1201, 120:] = np.nan
    given = {"history": 1200, "window": 20, "steps": 2, "cross_check": "never"}
    expected = diffxi.backtest(returns, **given).weights["learned"].iloc[0]
    weights = diffxi.allocate(diffxi.fit(returns[:1200], **given)).weights
    np.testing.assert_allclose(weights, expected[:120], atol=1e-8, rtol=0)


def test_choices_of_reading_reach_every_command_and_are_stored(returns, returns_file, tmp_path):
    index = pd.DataFrame({"asset": list("ABCD"), "old": [0.25] * 4, "new": list(FIXED.values())})
    index.to_csv(path := tmp_path / "index.csv", index=False)
    given = {"benchmark": path, "window": 12} | BRIEF
    learned = diffxi.fit(returns_file, read="benchmark.weight=new", out=tmp_path / "run", **given)
    assert diffxi.allocate(learned, benchmark=path).benchmark.to_dict() == pytest.approx(FIXED)
    other = diffxi.allocate(learned, benchmark=path, read={"benchmark.weight": "old"})
    assert other.benchmark.tolist() == pytest.approx([0.25] * 4)
    rival = {"rival": {"own": path}, "read": ["own.weight=old"], "history": 116}
    walk = diffxi.backtest(config=tmp_path / "run/config.toml", out=tmp_path / "walk", **rival)
    first = [walk.weights[name]["A"].iloc[0] for name in ("benchmark", "own")]
    assert first == pytest.approx([0.4, 0.25])
    again = diffxi.allocate(learned, config=tmp_path / "walk/config.toml")
    assert again.benchmark.to_dict() == pytest.approx(FIXED)
    with pytest.raises(DiffxiError, match="names the file 'holding'"):
        diffxi.allocate(learned, read="holding.amount=Value")
