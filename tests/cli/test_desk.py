"""A desk's month on the command line, from `diffxi example` to the trade list."""

import shlex
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.cli import console
from tests import desk
from tests.support import AWKWARD_NAMES, BRIEF, contents, monthly

SMALL = ("--assets", 12, "--months", 60)


def test_the_commands_that_the_example_prints_lead_to_a_trade_list(cli, tmp_path):
    printed = cli("example", "my desk", *SMALL).out
    commands = [shlex.split(line)[1:] for line in printed.splitlines() if line.startswith("  ")]
    assert [command[0] for command in commands] == ["train", "backtest", "allocate"]
    for command in commands:
        quick = () if command[0] == "allocate" else ("--steps", 2, "--cross-check", "never")
        result = cli(*command, *quick)
        assert result.code == 0, result.err
    trades = pd.read_csv(tmp_path / "my desk/trades.csv")
    assert list(trades)[:3] == ["asset", "weight", "trade"]
    np.testing.assert_allclose(
        trades.filter(like="_charge").sum(axis=1), trades["estimate"], atol=1e-9
    )
    assert f"Turnover is {trades['trade'].abs().sum():.2%}" in result.out
    assert "tracking error" in result.out
    assert all(name in result.out for name in trades["asset"][trades["trade"] != 0])


def test_the_example_is_seeded_and_replaces_nothing_unasked(cli, tmp_path):
    for name, seed in (("one", 0), ("same", 0), ("other", 1)):
        cli("example", name, *SMALL, "--seed", seed)
    first = contents(tmp_path / "one")
    assert first == contents(tmp_path / "same") != contents(tmp_path / "other")
    refused = cli("example", "one", *SMALL, "--seed", 1)
    assert (refused.code, contents(tmp_path / "one")) == (2, first)
    assert "--overwrite" in refused.err
    cli("example", "one", *SMALL, "--seed", 1, "--overwrite")
    assert contents(tmp_path / "one") == contents(tmp_path / "other")


def test_the_printed_charges_add_up(cli):
    desk.trained().save("xi.json")
    result = cli("allocate", "xi.json", "--holdings", desk.folder() / "holdings.csv", "--explain")
    header, *rows = result.out.split("add up to the estimate:\n")[1].split("\n\n")[0].splitlines()
    count = len(header.split()) - len(["Asset", "Weight", "%", "Estimate", "Held", "by"])
    assert count >= 4
    for row in rows:
        estimate, *charges = map(float, row.split()[2 : 3 + count])
        assert sum(charges) == pytest.approx(estimate, abs=5e-4 * (count + 1))


def test_without_holdings_the_file_has_the_weights_alone(cli):
    desk.trained().save("xi.json")
    cli("allocate", "xi.json", "--out", "weights.csv")
    assert list(pd.read_csv("weights.csv")) == ["asset", "weight"]


def test_names_stay_text_in_a_trade_list(cli, tmp_path):
    names = [*AWKWARD_NAMES, "\x1b[31m"]
    diffxi.fit(monthly(names), **BRIEF).save("xi.json")
    pd.Series(1 / len(names), pd.Index(names, name="asset"), name="weight").to_csv("held.csv")
    result = cli("allocate", "xi.json", "--holdings", "held.csv", "--explain", "--out", "out.csv")
    assert result.code == 0, result.err
    assert "\x1b" not in result.out + result.err
    assert "\n'=1+1," in (tmp_path / "out.csv").read_text()


def test_a_quiet_job_says_where_it_is(capsys, monkeypatch):
    monkeypatch.setattr(console, "LONGEST_SILENCE", 0.01)
    said = ""
    with console.progress_bar() as progress:
        progress("Walking forward", 1, 1000)
        for _ in range(3000):
            if "Walking forward: 1/1000" in (said := said + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "Walking forward: 1/1000" in said


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
@pytest.mark.parametrize("command", ["export", "allocate"])
def test_standard_output_on_a_full_disk_gives_the_usual_message(cli, monkeypatch, command):
    desk.trained().save("xi.json")
    with monkeypatch.context() as patched, Path("/dev/full").open("w") as full:
        patched.setattr(sys, "stdout", full)
        result = cli(command, "xi.json")
    assert result.code == 2
    assert "Error: Cannot write to standard output: No space left" in result.err
