import matplotlib.image
import pandas as pd
import pytest

import diffxi
from diffxi.cli.app import execute
from diffxi.data.market import synthetic_market


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        execute(["frontier", "--trials", "50", "--points", "4", *map(str, arguments)])
    return ended.value.code


def test_it_writes_a_table_and_a_picture_and_keeps_them(tmp_path, capsys):
    assert run("--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "frontier.csv", index_col="max_variance")
    assert table["true"].iloc[-1] == pytest.approx(synthetic_market().mean().max())
    assert f"{100 * table['paper_rule_actual'].iloc[2]:.4f}" in capsys.readouterr().out
    assert matplotlib.image.imread(tmp_path / "frontier.png").std() > 0.05

    assert run("--out", tmp_path, "--seed", 1) == 2
    assert "--overwrite" in capsys.readouterr().err
    for seed, same in [(0, True), (1, False)]:
        assert run("--out", tmp_path, "--seed", seed, "--overwrite") == 0
        assert pd.read_csv(tmp_path / "frontier.csv", index_col=0).equals(table) == same


def test_an_export_beats_markowitz_and_its_name_stays_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name = r"=$\bad{$[red].json"
    diffxi.fit(steps=30, held_out_trials=50, cross_check="never").save(name)
    assert run("--xi", name, "--out", "drawn") == 0
    table = pd.read_csv("drawn/frontier.csv").iloc[1:]
    assert (table[f"'{name}_actual"] > table["markowitz_actual"]).all()
    printed = capsys.readouterr()
    assert name in printed.out
    assert "memorised" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--xi", "nothing"], "paper_rule"), (["--points", 1], "--points"), (["no.csv"], "no.csv")],
)
def test_a_mistake_is_named_and_writes_nothing(tmp_path, capsys, arguments, message):
    assert run(*arguments, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
