"""The README's examples, the manual's, every config and every recipe, run as a reader would."""

import json
import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import diffxi
from tests.manual import examples, is_printed
from tests.support import ROOT, monthly, run_python

README = (ROOT / "README.md").read_text("utf-8")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
UTF8 = {"PYTHONUTF8": "1"}
SLOW_PAGES = {
    "allocate.md",
    "backtest.md",
    "how-to.md",
    "speed.md",
    "models.md",
    "paper.md",
    "tutorial.md",
}
SLOW_CONFIGS = {"cvxpylayers", "forecasts", "groups"}
TESTED_APART = {"libraries.md"}  # in tests/interop/test_recipes.py
NEEDS_DATA = re.compile(r"paper-sectors|french:|^diffxi paper --")
# These install, test or time diffxi, or start other processes, and have tests of their own.
OTHER_PROGRAMS = re.compile(
    r"(pip|git|source|pytest|torchrun|make (?!demo)|python (benchmarks|train)/|python -m venv)"
)
SPELLINGS = {"make demo": ["train"], "python -m diffxi.train": ["train"], "diffxi": []}


class Reader:
    """Follows one page from the top, in a folder with the files that the manual speaks of."""

    def __init__(self, cli, capsys, monkeypatch):
        self.cli, self.capsys, self.monkeypatch = cli, capsys, monkeypatch
        self.names, self.printed = {}, ""
        monthly().to_csv("returns.csv")
        (monthly(periods=121, seed=1) / 5).to_csv("forecasts.csv")
        (0.8 * monthly(seed=2)).to_csv("msci.csv")
        shutil.copytree(ROOT / "configs", "configs")

    def follow(self, example):
        if "desk/" in example.code and not Path("desk").exists():
            self.cli("example", "desk")
        if re.search(r'"cuda"|--device cuda', example.code) and not torch.cuda.is_available():
            return
        if example.language == "python":
            exec(example.code, self.names)
            self.printed += self.capsys.readouterr().out
        elif example.language == "sh":
            self.run(example.words)
        elif example.language == "text":
            for line in example.code.splitlines():
                assert is_printed(line.strip(" …"), self.printed), f"{line}\n{self.printed}"

    def run(self, words):
        command = " ".join(words)
        if OTHER_PROGRAMS.match(command):
            return
        if words[0] == "cd":
            self.monkeypatch.chdir(words[1])
            return
        spelling = next((each for each in SPELLINGS if command.startswith(each)), None)
        assert spelling, f"No test runs `{command}`"
        result = self.cli(*SPELLINGS[spelling], *words[len(spelling.split()) :])
        assert result.code == 0, f"{command}\n{result.err}"
        self.printed += result.out + result.err


def without_real_data(steps):
    """The steps that need no data set, nor anything that a step which needs one has made."""
    unmade, passed_over = set(), False
    for step in steps:
        if step.language != "text":
            made = set(re.findall(r"runs/[\w-]+", step.code))
            if step.language == "python" and not step.code.startswith(("import", "from")):
                made.add("python")
            passed_over = bool(NEEDS_DATA.search(step.code) or made & unmade)
            unmade |= made | {step.language} if passed_over else set()
        if not passed_over:
            yield step


def pages_with_examples():
    for page in PAGES:
        if page.name not in TESTED_APART and any(examples(page.read_text("utf-8"))):
            marks = [pytest.mark.slow] if page.name in SLOW_PAGES else []
            yield pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_every_example_runs_and_prints_what_its_page_shows(page, cli, capsys, monkeypatch, request):
    steps = list(examples(page.read_text("utf-8")))
    offline = list(without_real_data(steps))
    if offline != steps and os.environ.get("DIFFXI_DATA"):
        request.getfixturevalue("real_data")
        offline = steps
    reader = Reader(cli, capsys, monkeypatch)
    for step in offline:
        reader.follow(step)
    if offline != steps:
        pytest.skip(f"{len(offline)} of {len(steps)} examples ran; the rest need DIFFXI_DATA")


@pytest.mark.slow
def test_the_notebook_ends_in_a_trade_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "docs/notebook.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["mine"].lead("sharpe", "learned", "plain").value > 0
    assert names["learned"].model.steepness > 0.5
    assert (pd.read_csv("trades.csv")["trade_shares"] != 0).sum() > 10


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: diffxi\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(diffxi.__all__) - set(listed) == {"DiffxiError", "__version__"}
    assert "errors" in listed


def test_the_readme_shows_figures_that_are_checked_without_real_data():
    shown = [step.code for step in without_real_data(examples(README)) if step.language == "text"]
    assert len(re.findall(r"\d\.\d", "".join(shown))) > 10


@pytest.mark.parametrize(
    ("line", "matches"),
    [
        ("Best κI 1.0236 ± 0.0007 1.65e-03 19.47 on 1,000 dates", True),
        ("Best κI   1.0238 ± 0.0007  1.64e-03", True),
        ("Best κI 1.0239 ± 0.0007", False),
        ("Best κI 1.0236 ± 0.0007 1.65e-04", False),
        ("Best κI -1.0236", False),
        ("9.47 on 1,000 dates", False),
        ("19.47 on 1,001 dates", False),
        ("Markowitz 1.0236", False),
    ],
)
def test_a_wrong_figure_would_be_seen(line, matches):
    printed = "  Best κI   1.0236 ± 0.0007  1.65e-03    19.47 on 1,000 dates"
    assert is_printed(line, printed) == matches


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    assert page.parent == ROOT or f"docs/{page.name}" in README


def configs():
    for path in sorted(ROOT.glob("configs/*.toml")):
        marks = [pytest.mark.slow] if path.stem in SLOW_CONFIGS else []
        yield pytest.param(path, marks=marks, id=path.stem)


@pytest.mark.parametrize("config", list(configs()))
def test_every_config_trains(config, cli, request, tmp_path):
    if re.search('returns = "(paper|french)', config.read_text("utf-8")):
        request.getfixturevalue("real_data")
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    if config.stem == "forecasts":
        assert "held-out dates" in run_python(ROOT / "train/forecasts.py", env=UTF8)[0]
    result = cli("train", "--config", f"configs/{config.name}")
    assert result.code == 0, result.err
    learned = diffxi.load(f"runs/{config.stem}")
    assert learned.verdict in result.out
    if learned.origin.trials == "simulated":
        assert pd.read_csv(f"runs/{config.stem}/checkpoints.csv")["gap_closed"].iloc[-1] > 99.5


@pytest.mark.slow
def test_the_sectors_recipe(real_data):
    out, _ = run_python(ROOT / "train/sectors.py", env=UTF8)
    assert "held-out dates" in out
    assert "equal weight" in out.splitlines()[-1]


@pytest.mark.slow
def test_the_full_xi_recipe():
    out, _ = run_python(ROOT / "train/full_xi.py", env=UTF8)
    full, few_trials, many_trials = map(float, re.findall(r"([\d.]+)% of the gap", out))
    assert min(full, many_trials) > 99
    assert few_trials > 90
