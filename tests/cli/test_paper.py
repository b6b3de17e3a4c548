import matplotlib.image
import pandas as pd
import pytest

from diffxi.cli.app import execute
from diffxi.data.market import synthetic_market
from diffxi.errors import InputError
from diffxi.paper import study as paper


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        execute(["paper", *map(str, arguments)])
    return ended.value.code


def test_a_file_and_a_cap_give_the_tables_and_figures(tmp_path, capsys):
    returns, out = tmp_path / "returns.csv", tmp_path / "out"
    synthetic_market(4).to_csv(returns, index=False)
    assert run(returns, "--max-variance", 0.0025, "--trials", 300, "--out", out) == 0
    table = pd.read_csv(out / "table1.csv", index_col="N")
    assert table.index.tolist() == [1, 3, 6, 12, 24, 120]
    assert " ".join(table) == "0.1 0.2 0.3 0.4 0.5 0.6 0.7 0.8 0.9 1.0 inf"
    learned = pd.read_csv(out / "learned.csv", index_col="N")
    assert (learned[["learned", "theorem3"]] > 99).all(axis=None)
    printed = capsys.readouterr().out
    for text in ("v = 0.0025", f"{table.loc[24, '0.5']:.1f}", "not investment skill"):
        assert text in printed
    for number in (1, 2, 3):
        assert matplotlib.image.imread(out / f"figure{number}.png").std() > 0.05
    assert run(returns, "--out", out) == 2


@pytest.mark.parametrize(("flags", "cap"), [([], 0.002), (["--max-volatility", 0.12], 0.0012)])
def test_the_default_is_the_papers_data_and_cap(real_data, tmp_path, monkeypatch, flags, cap):
    tasks = []

    def record(task):
        tasks.append(task)
        raise InputError("Stopped before the work.")

    monkeypatch.setattr(paper, "paper_study", record)
    run("--out", tmp_path, *flags)
    (task,) = tasks
    assert task.panel.returns.shape == (360, 11)
    assert task.held_out_trials == 10_000
    assert task.policy.mandate.max_variance == pytest.approx(cap)
