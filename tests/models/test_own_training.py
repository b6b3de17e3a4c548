"""How a user's module is trained: early stopping, dropout, their optimiser, and past returns."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import diffxi
from diffxi import DiffxiError, ModelOutputs
from diffxi.api.fit import train
from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.training.learner import Learner
from tests.support import contents, monthly

NAMES = list("ABCDEFGH")
NOISE = monthly(NAMES, 100)
BOOK = {"budget": 0, "max_volatility": 0.05, "window": 12, "cross_check": "never"}


def reversing():
    """Each month gives back half of the one before."""
    returns = NOISE.copy()
    for row in range(1, len(returns)):
        returns.iloc[row] -= 0.5 * returns.iloc[row - 1]
    return returns


class Network(nn.Module):
    memory = 0

    def __init__(self, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(
            nn.Linear(6, 24), nn.Tanh(), nn.Dropout(dropout), nn.Linear(24, 1)
        )

    def forward(self, inputs):
        known = torch.cat([inputs.features, 20 * inputs.past_returns[..., None]], -1)
        return ModelOutputs(0 * inputs.variances, 0.02 * self.layers(known)[..., 0])


def learner_on(returns, **settings):
    job = prepare(Settings.of({"returns": returns, **BOOK, **settings}))
    return Learner(job.policy, job.panel, job.recipe)


def test_past_returns_are_those_of_the_period_before():
    returns = NOISE.copy()
    returns.iloc[50, 2] = np.nan
    inputs = learner_on(returns, model=Network(), steps=0).inputs
    np.testing.assert_array_equal(inputs.past_returns, returns[11:-1].fillna(0))


def test_training_goes_on_where_there_is_something_to_learn_and_plots_both_curves(tmp_path):
    given = {"returns": reversing(), "model": Network(), "steps": 20, "out": tmp_path}
    run = train(Settings.of(given | BOOK))
    curves = run.stopping.curves
    assert curves["validation"].iloc[-1] > curves["validation"].iloc[0] + 0.005
    assert run.learned.origin.step == run.stopping.step > 4
    assert f"stopped after {run.stopping.step} of 20 steps" in " ".join(run.learned.origin.lessons)
    assert "on dates kept back" in (tmp_path / "report.html").read_text("utf-8")
    assert run.learned.next_estimate.corr(reversing().iloc[-1]) < -0.7


def test_training_stops_early_where_the_dates_kept_back_turn_against_it():
    returns = reversing()
    for row in range(82, 100):
        returns.iloc[row] = NOISE.iloc[row] + 0.6 * returns.iloc[row - 1]
    turned, steady = (
        learner_on(each, model=Network(), steps=20) for each in (returns, reversing())
    )
    assert turned.descent.steps < 3 < steady.descent.steps
    assert learner_on(returns, model=Network(), steps=20, validation_share=0).descent.steps == 20
    pd.testing.assert_series_equal(
        turned.stopping.curves["training"].diff().gt(0),
        steady.stopping.curves["training"].diff().gt(0),
    )


def test_dropout_is_on_only_while_training_and_leaves_the_user_s_random_numbers():
    def fitted(dropout, **settings):
        model, quick = Network(dropout), {"steps": 3, "validation_share": 0} | settings
        state = torch.get_rng_state()
        learned = diffxi.fit(NOISE, model=model, **quick, **BOOK)
        assert torch.get_rng_state().equal(state)
        assert not any(each.training for each in learned.model.modules())
        return learned.next_estimate

    assert fitted(0.5).equals(fitted(0.5))
    assert not fitted(0.5).equals(fitted(0.0))
    assert fitted(0.5, steps=0).equals(fitted(0.0, steps=0))


def test_an_optimiser_takes_the_steps_that_it_would_take_alone():
    learner = learner_on(
        NOISE,
        model=Network(),
        steps=2,
        validation_share=0,
        cost_aversion=0,
        optimizer=lambda parameters: torch.optim.SGD(parameters, 0.01),
    )
    expected = learner.descent.start.clone()
    for step in (1, 2):
        (gradient,) = torch.autograd.grad(learner.loss(expected.requires_grad_(), step), expected)
        expected = (expected - 0.01 * gradient).detach()
    assert not expected.equal(learner.descent.start)
    torch.testing.assert_close(learner.descent.finish(), expected)


def adamw(rate):
    return lambda parameters: torch.optim.AdamW(parameters, rate)


@pytest.mark.parametrize(
    "own",
    [{}, pytest.param({"optimizer": adamw(0.02)}, marks=pytest.mark.slow)],
    ids=["Adam", "own optimiser"],
)
def test_a_run_with_dropout_resumes_exactly(own, tmp_path):
    given = BOOK | {"steps": 8, "cost_bps": 0, "checkpoint_every": 1, "out": tmp_path}
    diffxi.fit(reversing(), model=Network(0.3), **given, **own)
    whole, checkpoints = contents(tmp_path), sorted(tmp_path.glob("checkpoints/*"))
    assert len(checkpoints) > 3
    for path in (tmp_path / "xi.json", tmp_path / "report.html", *checkpoints[2:]):
        path.unlink()
    with pytest.raises(DiffxiError, match=r"Cannot resume.*optimizer"):
        diffxi.fit(reversing(), model=Network(0.3), resume=True, optimizer=adamw(0.5), **given)
    diffxi.fit(reversing(), model=Network(0.3), resume=True, **given, **own)
    assert contents(tmp_path) == whole


def test_a_wrong_optimiser_is_refused():
    model = Network()
    for settings, named in (
        ({"optimizer": torch.optim.Adam(model.parameters())}, "function that makes"),
        ({"optimizer": lambda _: torch.optim.Adam(model.parameters())}, "that it is given"),
        ({"optimizer": adamw(0.1), "learning_rate": 0.1}, "--learning-rate"),
        ({"optimizer": adamw(0.1), "model": None}, "needs model="),
    ):
        with pytest.raises(DiffxiError, match=named):
            diffxi.fit(NOISE, **{"model": model} | settings, **BOOK)
