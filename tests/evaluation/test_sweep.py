"""Sweeps: each run is its own backtest, and the choice among them is honest."""

import json
import os
import signal
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.api import sweep as sweeping
from diffxi.data import covariance
from diffxi.errors import InputError
from diffxi.evaluation.intervals import Bootstrap
from diffxi.training.objectives import Objective
from tests.support import monthly

RETURNS = monthly(periods=96)
RETURNS.index = RETURNS.index.as_unit("us")  # as a file gives it, under any pandas
SETTINGS = {"history": 48, "steps": 2, "cross_check": "never", "cost_bps": 50, "cost_aversion": 1}
SETTINGS |= {"leave_out": "rules,tuned_identity"}
GRID = {"window": [3, 24], "max_weight": [0.4, None]}
FLAGS = [x for key, value in SETTINGS.items() for x in (f"--{key.replace('_', '-')}", value)]


def swept(returns=RETURNS, grid=GRID, n_jobs=1, **more):
    return diffxi.sweep(returns, grid=grid, n_jobs=n_jobs, **SETTINGS | more)


def assert_same(result, other):
    pd.testing.assert_frame_equal(result.table, other.table, rtol=1e-9)
    pd.testing.assert_frame_equal(result.chosen.returns, other.chosen.returns, rtol=1e-9)
    assert result.verdict == other.verdict


@pytest.fixture(scope="module")
def result():
    return swept()


def test_each_run_is_its_own_backtest_with_the_last_key_varying_fastest(result):
    assert result.table["window"].tolist() == [3, 3, 24, 24]
    for row, settings in enumerate(result.combinations):
        own = diffxi.backtest(RETURNS, **SETTINGS, **settings)
        pd.testing.assert_frame_equal(result.runs[row].returns, own.returns, check_exact=True)
        assert result.table["sharpe"][row] == own.summary["sharpe"]["learned"]
        assert result.runs[row].warnings == own.warnings


def test_the_choice_follows_the_best_record_and_pays_for_each_switch(result):
    chosen, records = result.chosen, pd.DataFrame([x.returns["learned"] for x in result.runs]).T
    followed = chosen.refits["combination"].astype(int)
    assert followed.nunique() > 1
    for date, row in followed.items():
        past = records[records.index < date]
        assert row == ((past.mean() / past.std()).argmax() if len(past) else 0)
    rows = followed.reindex(records.index).ffill().astype(int)
    weights = np.array([result.runs[k].weights["learned"].loc[date] for date, k in rows.items()])
    np.testing.assert_array_equal(chosen.weights["learned"], weights)
    outcomes = RETURNS.loc[records.index].to_numpy()
    grown = weights * (1 + outcomes)
    held = np.vstack([0 * weights[0], (grown / grown.sum(1, keepdims=True))[:-1]])
    net = (weights * outcomes).sum(1) - 0.005 * abs(weights - held).sum(1)
    np.testing.assert_allclose(chosen.returns["learned"], net, atol=1e-13)
    with pytest.raises(InputError, match="follows a sweep"):
        chosen.terms(records.index[0])


def test_later_returns_change_no_earlier_choice(result):
    changed = RETURNS.copy()
    changed[72:] = monthly(periods=24, seed=9).to_numpy() * [3, 1, -1, 1]
    other, moment = swept(changed).chosen, RETURNS.index[72]
    for table in (lambda x: x.refits["combination"], lambda x: x.weights["learned"]):
        assert table(other)[:moment].equals(table(result.chosen)[:moment])
    assert not other.returns.equals(result.chosen.returns)


def test_runs_that_start_and_refit_on_other_dates_share_the_later_ones():
    settings = {key: value for key, value in SETTINGS.items() if key != "history"}
    grid = {"history": [48, 66], "refit_every": [20]}
    result = diffxi.sweep(RETURNS, grid=grid, n_jobs=1, window=12, **settings)
    assert result.chosen.returns.index.equals(RETURNS.index[66:])
    first = result.chosen.weights["learned"][:20]
    assert first.equals(result.runs[0].weights["learned"].loc[first.index])


def test_a_switch_past_the_turnover_limit_and_uneven_costs_are_reported():
    settings = {key: value for key, value in SETTINGS.items() if key != "cost_bps"}
    grid = {"window": [3, 24], "cost_bps": [1, 2]}
    result = diffxi.sweep(RETURNS, grid=grid, n_jobs=1, max_turnover=0.02, **settings)
    assert "switches between combinations passed the turnover limit" in str(result.warnings)
    assert "pay different costs" in str(result.warnings)


def test_joint_intervals_seldom_show_a_lead_among_fifty_of_noise():
    def claims(seed):
        noise = pd.DataFrame(np.random.default_rng(seed).normal(size=(120, 50))).assign(cash=0.0)
        bootstrap, pairs = Bootstrap(Objective().score, noise, 0), [(k, "cash") for k in range(50)]
        alone = [bootstrap.lead(*pair) for pair in pairs]
        return [max(x.low for x in leads) > 0 for leads in (alone, bootstrap.joint_leads(pairs))]

    alone, together = np.mean([claims(seed) for seed in range(20)], 0)
    assert alone > 0.4
    assert together <= 0.05


def test_real_skill_is_claimed_and_noise_is_not(result):
    rng = np.random.default_rng(0)
    means = pd.DataFrame(rng.normal(0, 0.02, RETURNS.shape), RETURNS.index, RETURNS.columns)
    neutral = {
        "budget": 0,
        "min_weight": -1,
        "max_volatility": 0.1,
        "read": "estimates.dated=before",
    }
    settings = SETTINGS | neutral | {"cost_bps": 1}
    skilled = diffxi.sweep(RETURNS + 2 * means, means, grid={"seed": [0, 1]}, n_jobs=1, **settings)
    assert (skilled.won, "beat cash" in skilled.verdict) == (True, True)
    assert (result.won, " beat " in result.verdict) == (False, False)


def test_estimates_and_files_are_shared(returns_file, monkeypatch):
    calls = []
    for module, name in ((covariance, "_cross_validated"), (sweeping, "read_market")):
        function = getattr(module, name)

        def counted(*given, name=name, function=function):
            calls.append(name)
            return function(*given)

        monkeypatch.setattr(module, name, counted)
    counts = []
    for weights in ([0.5], [0.5, 0.6, 0.7]):
        calls.clear()
        swept(returns_file, {"max_weight": weights}, history=100)
        counts.append(sorted(calls))
    assert counts[0] == counts[1]
    assert counts[0].count("read_market") == 1


def test_a_combination_that_fails_loses_no_other(warned):
    result = swept(grid={"window": [12, 500, -1], "max_weight": [0.5, 0.1]})
    assert [run is not None for run in result.runs] == [True, *[False] * 5]
    errors = result.table["error"]
    assert ("sum to 0.4" in errors[1], "history" in errors[2], "-1" in errors[4]) == (True,) * 3
    assert "Another 5 failed" in result.verdict
    assert "With window 12, max-weight 0.1" in warned()
    assert "Failed" in repr(result)
    with pytest.raises(InputError, match="Every combination failed"):
        swept(grid={"window": [500, 600]})


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({"windw": [1]}, "Did you mean 'window'"),
        ({"seed": range(10**15)}, "past diffxi's limit"),
        ({"window": range(40), "seed": range(40)}, "1,600"),
        ({"window": 12}, "must be a list"),
        ({"window": []}, "must be a list"),
        ({"steps": [1, 2]}, "also given"),
        ({"end": ["2005"]}, "cannot vary"),
        (None, "needs a grid"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_read(grid, cause):
    with pytest.raises(InputError, match=cause):
        swept("no such file.csv", grid)


def test_the_command_stores_resumes_and_repeats(cli, tmp_path, result, monkeypatch):
    RETURNS.to_csv("returns.csv")
    grid = "--grid", "window=3,24", "--grid", "max-weight=0.4,none"
    ran = cli("sweep", "returns.csv", *FLAGS, *grid, "--jobs", 1, "--out", "run", "--json")
    assert json.loads(ran.out)["result"]["verdict"] == result.verdict
    assert "Backtesting: 4/4" in ran.err
    assert_same(diffxi.load("run"), result)
    page = (tmp_path / "run/report.html").read_text()
    assert page.count("data:image/svg") == 2
    assert "is a sweep" in cli("export", "run").err
    assert "already holds" in cli("sweep", "--config", "run/config.toml", "--out", "run").err

    (tmp_path / "run/report.html").unlink()
    (tmp_path / "run/checkpoints/step_0000002.safetensors").unlink()
    walked, walk = [], sweeping._walked
    monkeypatch.setattr(sweeping, "_walked", lambda *given: walked.append(given[0]) or walk(*given))
    assert cli("sweep", "--out", "run", "--resume", "--jobs", 1).code == 0
    assert walked == [2]
    assert (tmp_path / "run/report.html").read_text() == page
    assert "Cannot resume" in cli("sweep", "--out", "run", "--resume", "--grid", "window=5").err
    assert cli("backtest", "--config", "run/config.toml", "--out", "one").code == 0


@pytest.mark.slow
def test_two_processes_give_one_process_s_result(result):
    assert_same(swept(n_jobs=2), result)


@pytest.mark.parametrize("kills", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_dask_cluster_gives_one_process_s_result_even_if_a_worker_is_killed(result, kills):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    killed = []

    def kill_a_busy_worker():
        deadline = time.monotonic() + 60
        while kills and not killed and time.monotonic() < deadline:
            for address in [k for k, tasks in client.processing().items() if tasks][:1]:
                os.kill(pids[address], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
                killed.append(address)
            time.sleep(0.02)

    with (
        distributed.LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        pids, killer = client.run(os.getpid), threading.Thread(target=kill_a_busy_worker)
        killer.start()
        found = swept(n_jobs=None)
        killer.join()
    assert bool(killed) == kills
    assert_same(found, result)


def test_following_a_slower_schedule_is_not_taken_for_a_lack_of_estimates():
    result = swept(grid={"rebalance_every": [1, 6], "window": [3, 24]}, refit_every=6)
    assert not result.chosen.rebalanced.all()
    assert "no asset had an estimate" not in " ".join(result.warnings)


def test_runs_on_different_dates_are_said_to_be_so(result):
    assert "different dates" not in " ".join(result.warnings)
    settings = {name: value for name, value in SETTINGS.items() if name != "history"}
    found = diffxi.sweep(RETURNS, grid={"history": [48, 72]}, n_jobs=1, **settings)
    assert "on the 24 that they share" in " ".join(found.warnings)
