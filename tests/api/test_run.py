"""The run folder, and what faults may not do to it."""

import errno
import json
import os
import random
import signal
import stat
import time

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.evaluation.walk import Walk
from diffxi.storage import files
from diffxi.training.objectives import Objective
from tests.support import QUICK, contents, run_python, start_python

SHORT = QUICK | {"checkpoint_every": 4}


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    """Drawing is most of a short run's time, and has its own tests."""
    monkeypatch.setattr("diffxi.report.pages.run_page", lambda run: run.checkpoints.to_string())
    monkeypatch.setattr("diffxi.report.pages.backtest_page", lambda result: result.verdict)


@pytest.fixture(params=["simulated", "historical", "backtest"])
def job(request, returns_file):
    """A function that does one kind of run into a folder."""
    if request.param == "backtest":
        walk = {"history": 100, "refit_every": 8, "steps": 2, "cross_check": "never"}
        return lambda out, **more: diffxi.backtest(returns_file, out=out, **walk | more)
    own = {"trials": "simulated"} if request.param == "simulated" else {"candidate": "free"}
    return lambda out, **more: diffxi.fit(returns_file, out=out, **SHORT | own | more)


def test_the_folder_is_as_documented_and_its_config_repeats_the_run(returns_file, tmp_path):
    out = tmp_path / "run"
    learned = diffxi.fit(returns_file, trials="simulated", max_weight={"A": 0.5}, out=out, **SHORT)
    table = pd.read_csv(out / "xi.csv", converters={"xi": float})
    assert list(table) == ["asset", "xi", "sqrt_xi"]
    assert table["xi"].tolist() == learned.xi.tolist()
    np.testing.assert_allclose(table["sqrt_xi"] ** 2, table["xi"])
    record = json.loads((out / "xi.json").read_text())
    facts = [record[key] for key in ("format_version", "period", "window", "trials", "last_date")]
    assert facts == [4, "month", 24, "simulated", "2009-12-31"]
    scores = pd.read_csv(out / "checkpoints.csv")
    assert scores["step"].tolist() == [0, 4, 8, 10]
    assert list(scores)[1:5] == ["loss", "gap_closed", "theorem3_loss", "theorem3_distance"]
    for path in (out, out / "xi.csv", out / "checkpoints/step_0000010.safetensors"):
        assert diffxi.load(path).xi.equals(learned.xi)
    diffxi.fit(config=out / "config.toml", out=tmp_path / "again")
    assert contents(tmp_path / "again") == contents(out)


@pytest.mark.parametrize(
    "job",
    ["simulated", *(pytest.param(k, marks=pytest.mark.slow) for k in ("historical", "backtest"))],
    indirect=True,
)
def test_a_full_disk_at_any_write_loses_nothing(job, tmp_path, monkeypatch):
    job(tmp_path / "whole")
    whole, sync = contents(tmp_path / "whole"), os.fsync
    for allowed in range(len(whole) + 1):  # the manifest is written first, and again last
        writes, out = iter(range(len(whole) + 1)), tmp_path / str(allowed)

        def filling(file, writes=writes, allowed=allowed):
            if stat.S_ISREG(os.fstat(file).st_mode) and next(writes) == allowed:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", filling)
        with pytest.raises(DiffxiError, match="disk is full"):
            job(out)
        assert len(contents(out)) == allowed
        assert all(whole[k] == x for k, x in contents(out).items() if k != "run.json")
        monkeypatch.setattr(os, "fsync", sync)
        (out / f".left-by-a-kill{files.PARTIAL_SUFFIX}").touch()
        job(out, resume=True)
        assert contents(out) == whole


def test_resuming_a_finished_run_changes_nothing(job, tmp_path):
    out = tmp_path / "run"
    verdict = job(out).verdict
    times = {path: path.stat().st_mtime_ns for path in [out, *out.rglob("*")]}
    assert job(out, resume=True).verdict == verdict
    assert {path: path.stat().st_mtime_ns for path in [out, *out.rglob("*")]} == times


def test_a_damaged_newest_checkpoint_is_passed_over(job, tmp_path, caplog):
    out = tmp_path / "run"
    job(out)
    whole, newest = contents(out), max(out.glob("checkpoints/*"))
    newest.write_bytes(newest.read_bytes()[:-9] + bytes(9 * [1]))
    job(out, resume=True)
    assert f"{newest} is damaged" in caplog.text
    assert contents(out) == whole


def test_a_backtest_redoes_only_the_refits_that_it_lacks(returns, tmp_path, monkeypatch):
    settings = {"history": 90, "refit_every": 10, "steps": 2, "out": tmp_path}
    diffxi.backtest(returns, **settings)
    for path in (tmp_path / "report.html", max(tmp_path.glob("checkpoints/*"))):
        path.unlink()
    walked, walk = [], Walk.trade
    monkeypatch.setattr(Walk, "trade", lambda *given: walked.append(given[1]) or walk(*given))
    diffxi.backtest(returns, resume=True, **settings)
    assert walked == [range(110, 120)]


def test_other_settings_or_data_cannot_resume(job, returns, returns_file, tmp_path):
    out = tmp_path / "run"
    job(out)
    whole = contents(out)
    with pytest.raises(DiffxiError, match="--window was 24 and is now 12"):
        job(out, resume=True, window=12)
    returns.iloc[5, 0] += 1e-6
    returns.to_csv(returns_file)
    with pytest.raises(DiffxiError, match="its data differ"):
        job(out, resume=True)
    assert contents(out) == whole


def test_resuming_needs_only_the_folder(returns_file, tmp_path):
    learned = diffxi.fit(returns_file, out=tmp_path / "run", candidate="free", **SHORT)
    (tmp_path / "run/xi.json").unlink()
    assert diffxi.fit(out=tmp_path / "run", resume=True).xi.equals(learned.xi)


def test_a_run_is_replaced_only_when_asked_and_only_by_a_valid_one(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    diffxi.fit(out=tmp_path, **SHORT)
    whole = contents(tmp_path)
    with pytest.raises(DiffxiError, match="--overwrite"):
        diffxi.fit(out=tmp_path, **SHORT)
    with pytest.raises(DiffxiError, match="infeasible"):
        diffxi.fit(out=tmp_path, overwrite=True, max_variance=1e-6)
    assert contents(tmp_path) == whole
    diffxi.fit(out=tmp_path, overwrite=True, **SHORT | {"steps": 1})
    assert len(list(tmp_path.glob("checkpoints/*"))) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["returns.csv", "config.toml", "weights/learned.csv"])
@pytest.mark.parametrize("flags", [{}, {"overwrite": True}])
def test_files_that_diffxi_did_not_write_are_never_replaced(returns, tmp_path, name, flags):
    (tmp_path / "weights").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(DiffxiError, match="is in the way"):
        diffxi.backtest(returns, out=tmp_path, cross_check="never", **flags)
    assert contents(tmp_path) == {name: b"mine"}


def test_replacing_a_backtest_spares_other_files_and_its_own_input(returns, tmp_path):
    walk = {"history": 110, "steps": 1, "cross_check": "never", "out": tmp_path, "overwrite": True}
    diffxi.backtest(returns, **walk)
    for name in ("weights/live.csv", ".download.partial"):
        (tmp_path / name).touch()
    diffxi.backtest(returns, **walk)
    assert {"weights/live.csv", ".download.partial"} < contents(tmp_path).keys()
    diffxi.fit(returns[:110], out=tmp_path, overwrite=True, **QUICK)
    with pytest.raises(DiffxiError, match="is an input"):
        diffxi.backtest(returns, xi=tmp_path, **walk)


def test_other_python_constraints_cannot_resume(tmp_path):
    settings = {"steps": 1, "held_out_trials": 4, "batch_size": 2, "out": tmp_path}
    diffxi.fit(constraints=lambda x: [x[0] <= 0.05], **settings)
    assert diffxi.fit(constraints=lambda w: [w[0] <= 0.05], resume=True, **settings).mandate.custom
    with pytest.raises(DiffxiError, match="constraints was"):
        diffxi.fit(constraints=lambda x: [x[0] <= 0.5], resume=True, **settings)


def test_an_unwritable_folder_is_found_before_training(tmp_path):
    (tmp_path / "file").touch()
    stages = []
    with pytest.raises(DiffxiError, match="Cannot write"):
        train(Settings.of({"out": tmp_path / "file/run"}), lambda *stage: stages.append(stage))
    assert stages == [("Reading", 0, None)]


def test_a_loss_that_is_not_finite_never_reaches_an_export(tmp_path, monkeypatch):
    monkeypatch.setattr(Objective, "score", lambda _, returns: returns.mean(-1) * np.nan)
    with pytest.raises(DiffxiError, match="loss is not finite at step 1"):
        diffxi.fit(out=tmp_path, **SHORT)
    assert not list(tmp_path.glob("xi.*"))


def command(out, *more):
    return "-m", "diffxi.train", "--out", out, "--cross-check", "never", "--steps", 600, *more


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.005)


@pytest.mark.slow
def test_signals_and_a_second_writer_leave_a_run_that_resumes_exactly(tmp_path):
    out = tmp_path / "run"
    for number, step in ((signal.SIGINT, 60), (signal.SIGTERM, 180), (signal.SIGKILL, 300)):
        process = start_python(*command(out, "--resume"))
        try:
            wait_for(out / f"checkpoints/step_{step:07d}.safetensors", process)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(DiffxiError, match="Another process"):
                diffxi.fit(out=out, overwrite=True)
        finally:
            process.send_signal(number)
            process.send_signal(signal.SIGCONT)
        errors = process.communicate()[1]
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
        assert "Traceback" not in errors
    diffxi.fit(out=out, resume=True)
    diffxi.fit(out=tmp_path / "whole", steps=600, cross_check="never")
    assert contents(out) == contents(tmp_path / "whole")


@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path):
    process = start_python(*command(tmp_path / "whole"))
    wait_for(tmp_path / "whole", process)
    start = time.monotonic()
    wait_for(tmp_path / "whole/report.html", process)
    duration, rng, interrupted = time.monotonic() - start, random.Random(0), 0
    process.communicate()
    for attempt in range(20):
        out = tmp_path / str(attempt)
        process = start_python(*command(out))
        wait_for(out, process)
        time.sleep(rng.uniform(0, duration))
        process.send_signal(rng.choice([signal.SIGKILL] * 2 + [signal.SIGTERM, signal.SIGINT]))
        process.communicate()
        interrupted += not (out / "report.html").exists()
        run_python(*command(out, "--resume"))
        assert contents(out) == contents(tmp_path / "whole")
    assert interrupted >= 10
