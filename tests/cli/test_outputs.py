"""No command loses a user's file or an earlier run, and each can answer in JSON."""

import json
import shutil

import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError, size_limits
from diffxi.storage import files
from tests.support import BRIEF, contents, monthly

WALK = BRIEF | {"history": 110, "window": 12, "leave_out": "rules"}
SMALL = "--trials", 20


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    monthly().to_csv(folder / "returns.csv")
    diffxi.fit(folder / "returns.csv", out=folder / "run", **BRIEF)
    for name, cost in (("walk", 10), ("dear", 50)):
        diffxi.backtest(folder / "returns.csv", out=folder / name, cost_bps=cost, **WALK)
    return folder


@pytest.fixture
def here(runs, tmp_path):
    return shutil.copytree(runs, tmp_path, dirs_exist_ok=True)


# Each command, and one of the files that it writes.
COMMANDS = {
    "allocate": (["allocate", "run", "--out", "out/w.csv"], "w.csv"),
    "compare": (["compare", "walk", "dear", "--out", "out/c.csv"], "c.csv"),
    "csv": (["export", "run", "--out", "out/xi.csv"], "xi.csv"),
    "json": (["export", "run", "--out", "out/xi.json"], "xi.json"),
    "terms": (["export", "walk", "--out", "out", "--format", "csv"], "returns.csv"),
    "example": (["example", "out", "--assets", 10, "--months", 36], "returns.csv"),
    "frontier": (
        ["frontier", "--xi", "run", *SMALL, "--points", 2, "--out", "out"],
        "frontier.csv",
    ),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_overwrite_replaces_only_what_the_command_wrote(cli, here, name):
    line, file = COMMANDS[name]
    first = cli(*line, "--json")
    assert json.loads(first.out).keys() == {"command", "result", "period", "warnings"}
    assert [first.code, cli(*line).code, cli(*line, "--overwrite").code] == [0, 2, 0]
    (here / "out" / file).write_text("date,A\n2020-01-31,0.01\n")
    mine, refused = contents(here), cli(*line, "--overwrite")
    assert (refused.code, contents(here)) == (2, mine)
    assert "never replaced" in refused.err


@pytest.mark.parametrize(
    "line",
    [
        ["train", "returns.csv", "--candidate", "identity", "--cross-check", "never"],
        ["backtest", "--config", "walk/config.toml", "--out", "again"],
        ["inspect", "returns.csv"],
    ],
    ids=lambda line: line[0],
)
def test_json_has_the_dates_of_the_result(cli, here, line):
    assert json.loads(cli(*line, "--json").out)["period"]["last"] == "2009-12-31"


def test_a_file_that_is_being_read_is_not_replaced_under_any_name(cli, here):
    assert cli("allocate", "run", "--out", "w.csv").code == 0
    (here / "link").symlink_to(here)
    mine = contents(here / "run"), (here / "w.csv").read_bytes()
    for line in (
        ["allocate", "run", "--holdings", "link/w.csv", "--out", "./w.csv"],
        ["allocate", "run", "--out", "run/xi.json"],
        ["export", "run", "--percent", "--out", "link/run/xi.json"],
    ):
        assert cli(*line, "--overwrite").code == 2
    assert (contents(here / "run"), (here / "w.csv").read_bytes()) == mine


@pytest.mark.parametrize("name", ["config.toml", "checkpoints.csv"])
def test_a_file_that_was_edited_in_its_run_s_folder_is_not_replaced(cli, here, name):
    with (here / "run" / name).open("a") as file:
        file.write("# Mine\n")
    mine = contents(here)
    assert (
        "was edited"
        in cli("train", "--config", "run/config.toml", "--out", "run", "--overwrite").err
    )
    assert contents(here) == mine


def test_a_table_that_was_saved_over_a_backtest_s_own_is_not_replaced(here):
    def walk():
        diffxi.backtest(here / "returns.csv", out=here / "walk", overwrite=True, **WALK)

    walk()
    (mine := here / "walk/weights/learned.csv").write_text("Mine")
    with pytest.raises(diffxi.DiffxiError, match=r"learned\.csv was edited.*move that file"):
        walk()
    assert mine.rename(here / "mine.csv").read_text() == "Mine"
    walk()


@pytest.mark.parametrize("stop", ["write_table", "move"])
def test_an_earlier_run_stays_until_its_successor_is_whole(here, monkeypatch, stop):
    given, earlier = {"window": 6} | BRIEF, contents(here / "run")
    diffxi.fit(here / "returns.csv", out=here / "right", **given)
    original, calls = getattr(files, stop), iter(range(1))

    def stopping(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(files, stop, stopping)
        with pytest.raises(KeyboardInterrupt):
            diffxi.fit(here / "returns.csv", out=here / "run", overwrite=True, **given)
    assert diffxi.load(here / "run").origin.window == 24
    assert stop == "move" or earlier.items() <= contents(here / "run").items()
    diffxi.fit(out=here / "run", resume=True)
    assert contents(here / "run") == contents(here / "right")


def test_whatever_is_written_opens_again_however_large(here, monkeypatch):
    learned = diffxi.load(here / "run")
    walk = diffxi.load(here / "walk")
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 2500)
    assert (here / "walk/backtest.safetensors").stat().st_size > 2500
    pd.testing.assert_frame_equal(diffxi.load(here / "walk").returns, walk.returns)
    with pytest.raises(DiffxiError, match="Write it as NPZ"):
        learned.save(here / "large.json")
    learned.save(here / "large.npz")
    assert diffxi.load(here / "large.npz").xi.equals(learned.xi)
