"""The README's examples, the manual's, every config and every recipe, run as a reader would."""

import re
import shlex
import shutil

import pandas as pd
import pytest

import diffxi
from tests.support import ROOT, monthly, run_python

README = (ROOT / "README.md").read_text("utf-8")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
UTF8 = {"PYTHONUTF8": "1"}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def words(text):
    return " ".join(text.split())


def test_the_readme_s_commands_print_what_it_shows(cli, real_data):
    printed = cli("train").out
    for line in "".join(blocks(README, "sh")).splitlines():
        if line.startswith("diffxi "):
            result = cli(*shlex.split(line, comments=True)[1:])
            assert result.code == 0, result.err
            printed += result.out
    shown = [line for block in blocks(README, "text") for line in block.splitlines() if line]
    assert len(shown) > 10
    for line in shown:
        # The last digits of a random run differ between processors.
        assert re.sub(r"\d", "0", words(line)) in re.sub(r"\d", "0", words(printed))


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/layer.md", "docs/training.md", "docs/backtest.md", "docs/exports.md"],
)
def test_python_examples_run(page, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monthly(periods=48).to_csv("returns.csv")
    examples = blocks((ROOT / page).read_text("utf-8"), "python")
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"docs/{page.name}" in README


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_every_config_trains(config, cli, request, tmp_path):
    if re.search('returns = "(paper|french)', config.read_text("utf-8")):
        request.getfixturevalue("real_data")
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    if config.stem == "forecasts":
        assert "estimate-variance candidate" in run_python(ROOT / "train/forecasts.py", env=UTF8)[0]
    result = cli("train", "--config", f"configs/{config.name}")
    assert result.code == 0, result.err
    learned = diffxi.load(f"runs/{config.stem}")
    assert learned.verdict in result.out
    if learned.origin.trials == "simulated":
        assert pd.read_csv(f"runs/{config.stem}/checkpoints.csv")["gap_closed"].iloc[-1] > 99.5


def test_the_sectors_recipe(real_data):
    out, _ = run_python(ROOT / "train/sectors.py", env=UTF8)
    assert "held-out dates" in out
    assert "equal weight" in out.splitlines()[-1]


def test_the_full_xi_recipe():
    out, _ = run_python(ROOT / "train/full_xi.py", env=UTF8)
    full, few_trials, many_trials = map(float, re.findall(r"([\d.]+)% of the gap", out))
    assert min(full, many_trials) > 99
    assert few_trials > 90
