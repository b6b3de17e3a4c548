"""A backtest with holdings and features resumes to the same bytes, wherever it is killed."""

import random
import signal
import time

import pytest

from tests import desk
from tests.support import contents, run_python, start_python


def command(out, *more):
    walk = "--history", 30, "--refit-every", 4, "--steps", 6, "--cross-check", "never"
    config = desk.folder() / "config.toml"
    return "-m", "diffxi", "backtest", "--config", config, *walk, "--out", out, *more


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.002)


@pytest.mark.slow
def test_twenty_kills_of_a_backtest_with_holdings_and_features(tmp_path):
    process = start_python(*command(tmp_path / "whole"))
    process.communicate()
    whole, rng, kept = contents(tmp_path / "whole"), random.Random(0), set()
    assert b"slope: standard_error" in whole["refits.csv"]
    assert b"max-turnover" in whole["config.toml"]
    # Each kill follows one of the files, so that they spread over the run on any machine.
    marks = ["run.json", *(name for name in whole if name.startswith("checkpoints")), "returns.csv"]
    for attempt in range(20):
        out = tmp_path / str(attempt)
        process = start_python(*command(out))
        wait_for(out / marks[attempt % len(marks)], process)
        time.sleep(rng.uniform(0, 0.1))
        process.send_signal(rng.choice([signal.SIGKILL] * 2 + [signal.SIGTERM, signal.SIGINT]))
        process.communicate()
        assert not (out / "report.html").exists()
        kept.add(len(list(out.glob("checkpoints/*.safetensors"))))
        run_python(*command(out, "--resume"))
        assert contents(out) == whole
    assert len(kept) >= 6
