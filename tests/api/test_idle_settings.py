"""A setting is used, or the user is told that it was not."""

import pytest

import diffxi
from diffxi import DiffxiError
from tests.support import BRIEF, QUICK, monthly

FORECASTS = {"estimates": monthly(seed=1) / 5}


@pytest.mark.parametrize(
    ("setting", "value", "context"),
    [
        ("tail_share", 0.2, BRIEF),
        ("mean", "exponential", BRIEF | FORECASTS),
        ("held_out_share", 0.3, QUICK | {"trials": "simulated"}),
        ("cost_bps", 25, QUICK | {"trials": "simulated"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_setting_without_effect_draws_a_warning(returns, warned, setting, value, context):
    flag = "--" + setting.replace("_", "-")
    diffxi.fit(returns, **context)
    assert flag not in warned()
    diffxi.fit(returns, **context, **{setting: value})
    assert flag in warned()


def test_a_backtest_says_that_the_identity_was_asked_for(returns):
    judgement = diffxi.backtest(returns, history=100, **BRIEF).judgement
    assert "asked for" in " ".join(judgement.notes())


@pytest.mark.parametrize("unknown", ["leverage", "universe", "lookahead"])
def test_an_unknown_setting_is_not_matched_to_a_distant_one(unknown):
    with pytest.raises(DiffxiError, match=f"no setting '{unknown}'") as refusal:
        diffxi.fit(**{unknown: 1})
    assert "Did you mean" not in str(refusal.value)


@pytest.mark.parametrize(("typed", "meant"), [("windwo", "window"), ("maxweight", "max_weight")])
def test_a_misspelt_setting_is_matched(typed, meant):
    with pytest.raises(DiffxiError, match=f"Did you mean '{meant}'"):
        diffxi.fit(**{typed: 1})


@pytest.mark.parametrize("moved", ["", "runs"], ids=["with its data", "alone"])
def test_a_run_that_was_moved_still_repeats(returns, tmp_path, moved):
    before, after = tmp_path / "before", tmp_path / "elsewhere/after"
    (before / "data").mkdir(parents=True)
    files = {"returns": before / "data/returns.csv", "risk_free": before / "data/bills.csv"}
    returns.to_csv(files["returns"])
    (0 * returns["A"] + 0.002).rename("RF").to_csv(files["risk_free"])
    first = diffxi.fit(out=before / "runs/first", **files, **BRIEF)
    (after / moved).parent.mkdir(parents=True)
    (before / moved).rename(after / moved)
    again = diffxi.fit(config=after / "runs/first/config.toml", out=after / "runs/second")
    assert again.origin == first.origin
    assert again.xi.equals(first.xi)
