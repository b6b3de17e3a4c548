import io
import json

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.api.settings import BacktestSettings
from diffxi.setting import WITHOUT_FLAG, flag
from tests.solvers import cases
from tests.support import AWKWARD_NAMES, QUICK_FLAGS, monthly, run_python


def test_train_prints_results_and_keeps_warnings_apart(cli, tmp_path):
    result = cli("train", "--steps", 20)
    assert result.code == 0
    for row in (
        "Markowitz",
        "Equal weight",
        "Minimum variance",
        "Best κI",
        "Learned Ξ",
        "Theorem 3",
    ):
        assert f"  {row} " in result.out
    assert "know the true μ" in result.out
    for notice in ("synthetic", "numba backend", "against cvxpylayers", "Training: 20/20"):
        assert notice in result.err
        assert notice not in result.out
    assert cli("train", *QUICK_FLAGS).code == 0
    assert sorted(path.name for path in tmp_path.glob("runs/*")) == ["synthetic", "synthetic-2"]
    assert "synthetic-2 had already finished" in cli("train", "--resume").err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "absent.csv"], "absent.csv"),
        (["train", "--window", "many"], "--window"),
        (["train", "--config", "absent.toml"], "Cannot read the config"),
        (["train", "--windw", "3"], "--window"),
        (["backtest"], "needs returns"),
        (["export", "."], "holds no xi.json"),
        (["allocate", "absent.json"], "Cannot read"),
        (["inspect", "absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_gets_a_few_lines_and_status_2(cli, tmp_path, arguments, cause):
    result = cli(*arguments)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err
    assert len(result.err.splitlines()) < 7
    assert not list(tmp_path.iterdir())


def test_awkward_names_stay_text_from_file_to_weights(cli, tmp_path):
    names = [*AWKWARD_NAMES, "x\x1b[31my"]
    monthly(names).to_csv("returns.csv")
    assert (
        cli("train", "returns.csv", "--trials", "simulated", "--out", "run", *QUICK_FLAGS).code == 0
    )
    assert diffxi.load("run").assets == diffxi.load("run/xi.csv").assets == names
    allocated = cli("allocate", "run", "returns.csv", "--out", "weights.csv")
    for result in (allocated, cli("inspect", "returns.csv")):
        assert all(f"  {name} " in result.out for name in AWKWARD_NAMES)
        assert "\x1b" not in result.out
    assert "memorised" in allocated.err
    assert "\n'=1+1," in (tmp_path / "weights.csv").read_text()
    assert pd.read_csv("weights.csv")["weight"].sum() == pytest.approx(1)


def test_export_writes_any_checkpoint_in_any_form(cli, returns_file):
    cli("train", returns_file, "--trials", "simulated", "--out", "run", *QUICK_FLAGS)
    early = diffxi.load("run/checkpoints/step_0000003.safetensors").xi
    result = cli("export", "run", "--step", 3, "--matrix", "--yearly")
    matrix = pd.read_csv(io.StringIO(result.out), index_col=0)
    np.testing.assert_allclose(matrix, 144 * np.diag(early))
    assert matrix.index.name == "xi in fractions a year of 12 periods"
    assert "memorised" in result.err
    record = json.loads(cli("export", "run", "--format", "json", "--percent").out)
    np.testing.assert_allclose(record["xi"], 1e4 * diffxi.load("run").xi)
    codes = [
        cli("export", "run", "--out", "xi.npz", *more).code for more in ([], [], ["--overwrite"])
    ]
    assert codes == [0, 2, 0]
    assert "Choose from '0', '1'" in cli("export", "run", "--step", 99).err


def test_inspect_shows_moments_gaps_and_feasible_caps(cli, returns):
    returns.iloc[:60, 3] = np.nan
    returns.to_csv("young.csv")
    result = cli("inspect", "young.csv")
    lines = {line.split()[0]: line.split() for line in result.out.splitlines() if line}
    mean, volatility = 1200 * returns["D"].mean(), 100 * 12**0.5 * returns["D"].std()
    assert lines["D"] == ["D", f"{mean:.2f}", f"{volatility:.2f}", "60"]
    sigma = returns[list("ABC")].cov().to_numpy()
    least = cases.variance(cases.reference_min_variance(sigma), sigma)
    assert float(lines["Least"][-2]) == pytest.approx(least, rel=1e-5)
    assert "120 rows × 4 assets" in result.out


def test_backtest_ends_with_its_verdict(cli, returns_file, tmp_path):
    result = cli("backtest", returns_file, "--history", 96, "--cost-bps", 5, *QUICK_FLAGS)
    assert "24 dates, 2008-01-31 to 2009-12-31, a year, net of 5 basis points" in result.out
    assert "tuned κI" in result.out.splitlines()[-1]
    assert (tmp_path / "runs/returns-backtest/report.html").exists()


def test_every_setting_has_an_explained_flag(cli):
    shown = cli("train", "--help").out + cli("backtest", "--help").out
    for name, field in BacktestSettings.model_fields.items():
        if name not in ("returns", *WITHOUT_FLAG):
            assert flag(name) in shown
            assert field.description.split()[-1] in shown


def test_help_and_version_import_nothing_heavy():
    out, imports = run_python("-X", "importtime", "-m", "diffxi.train", "--help")
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "--max-variance" in out
    assert "typer" in loaded
    assert not loaded & {"torch", "numpy", "pandas", "cvxpy", "numba", "matplotlib"}
    assert run_python("-m", "diffxi", "--version")[0] == f"diffxi {diffxi.__version__}\n"
