"""Nothing that was fitted on a date is tested on it."""

import copy
import pickle

import pandas as pd
import pytest
from torch import nn

import diffxi
from diffxi import DiffxiError
from tests.support import BRIEF, monthly

RETURNS = monthly(periods=72)
TRAINING = {"window": 12, "steps": 2, "validation_share": 0, "cross_check": "never"}
WALK = {"window": 12, "history": 40, "refit_every": 100, "leave_out": "rules,tuned_identity"}


class Doubt(nn.Module):
    memory = 0

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(5, 1)

    def forward(self, inputs):
        return 0.01 * self.layer(inputs.features)[..., 0].exp() * inputs.variances


def by_state(learned, folder):
    fresh = Doubt()
    fresh.load_state_dict(learned.model.state_dict())
    return fresh


def by_file(learned, folder):
    learned.save(folder / "xi.json")
    return diffxi.load(folder / "xi.json", model=Doubt()).model


def trained_further(learned, folder):
    model = pickle.loads(pickle.dumps(learned.model))
    model.layer.bias.data += 1
    return model


ROUTES = {
    "itself": lambda learned, folder: learned.model,
    "as a part": lambda learned, folder: nn.Sequential(copy.deepcopy(learned.model)),
    "by its state": by_state,
    "from a file": by_file,
    "pickled and trained further": trained_further,
}


@pytest.fixture(scope="module")
def fitted():
    return diffxi.fit(RETURNS[:66], model=Doubt(), **TRAINING)


@pytest.mark.parametrize("route", ROUTES)
def test_a_fitted_module_is_refused_on_the_dates_that_it_saw(route, fitted, tmp_path):
    model = ROUTES[route](fitted, tmp_path)
    with pytest.raises(DiffxiError, match=r"already trained .* 2005-06-30.*newly made module"):
        diffxi.backtest(RETURNS[:66], model=model, **TRAINING | WALK)
    with pytest.raises(DiffxiError, match="already trained"):
        diffxi.fit(RETURNS, model=model, **TRAINING)


def test_a_fitted_module_is_tested_on_later_dates_and_a_new_one_on_all(fitted):
    for model, first in ((fitted.model, 66), (Doubt(), 40)):
        result = diffxi.backtest(RETURNS, model=model, **TRAINING | WALK)
        assert result.returns.index.equals(RETURNS.index[first:])


UNDATED = RETURNS.reset_index(drop=True)
MONTH_STARTS = RETURNS.to_period("M").to_timestamp()


@pytest.mark.parametrize(
    ("trained_on", "tested_on"),
    [
        (MONTH_STARTS[:60], RETURNS),
        (RETURNS[:60], MONTH_STARTS),
        (UNDATED[:60], UNDATED),
        (UNDATED[20:60], (100 * RETURNS[list("DCBA")]).round(9)),
    ],
    ids=["from first days", "to first days", "undated", "undated, then dated in percent"],
)
@pytest.mark.parametrize("trials", ["historical", "simulated"])
def test_an_export_is_tested_on_the_later_periods_alone(trained_on, tested_on, trials, tmp_path):
    quick = BRIEF if trials == "historical" else {"steps": 1, "held_out_trials": 10}
    diffxi.fit(trained_on, trials=trials, window=12, **quick).save(tmp_path / "xi.json")
    assert len(diffxi.backtest(tested_on, xi=tmp_path / "xi.json", **BRIEF, **WALK).returns) == 12
    with pytest.raises(DiffxiError, match=r"already trained.*--end"):
        diffxi.backtest(tested_on[:60], xi=tmp_path / "xi.json", **BRIEF, **WALK)


def test_an_export_whose_dates_cannot_be_told_is_refused_and_the_remedy_works(tmp_path):
    learned = diffxi.fit(RETURNS[:40], window=12, **BRIEF)
    with pytest.raises(DiffxiError, match="These returns have no dates"):
        diffxi.backtest(UNDATED, xi=learned, **BRIEF, **WALK)
    learned.xi.rename_axis("asset").to_csv(tmp_path / "xi.csv")
    with pytest.raises(DiffxiError, match=r"no record of its training dates.*as a table"):
        diffxi.backtest(RETURNS, xi=tmp_path / "xi.csv", **BRIEF, **WALK)
    table = pd.DataFrame([learned.xi], RETURNS.index[:1])
    assert len(diffxi.backtest(RETURNS, xi=table, **BRIEF, **WALK).returns["fixed"]) == 32
