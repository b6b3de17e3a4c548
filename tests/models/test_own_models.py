"""A user's own model, estimator of Σ, objective and table of ξ."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.covariance import OAS, ShrunkCovariance
from torch import nn

import diffxi
from diffxi import DiffxiError, ModelOutputs
from diffxi.report.walk_tables import scorecard
from tests.support import BRIEF, contents, monthly, torchrun

NAMES = list("ABCDEF")
RETURNS, FORECASTS = monthly(NAMES, 60), monthly(NAMES, 61, seed=1) / 5
BOOK = {"budget": 0, "max_volatility": 0.05, "steps": 4, "cross_check": "never"}
WALK = {"history": 48, "refit_every": 12, "leave_out": "rules"}


class Remembering(nn.Module):
    """It has a parameter for each asset, a lazy layer and a memory, and gives every term."""

    def __init__(self):
        super().__init__()
        self.by_asset = nn.Parameter(torch.zeros(6))
        self.layer = nn.LazyLinear(1)
        self.log_aversion = nn.Parameter(torch.tensor(0.0))
        self.register_buffer("mask", torch.tensor([-torch.inf]))

    def forward(self, inputs):
        count = torch.arange(1, len(inputs) + 1)[:, None]
        mu_hat = (inputs.estimates + inputs.estimates.cumsum(0) / count) / 2
        doubt = (self.layer(inputs.features)[..., 0] + self.by_asset).exp()
        return ModelOutputs(1e-3 * doubt * inputs.variances, mu_hat, self.log_aversion.exp())


class Of(nn.Module):
    def __init__(self, function, start=1e-5):
        super().__init__()
        self.function, self.size = function, nn.Parameter(torch.tensor(start).double())

    def forward(self, inputs):
        return self.function(self.size, inputs)


def test_a_model_s_terms_are_those_that_are_solved():
    model = Of(lambda size, x: ModelOutputs(size * x.variances, 2 * x.estimates, 3.0), 0.01)
    learned = diffxi.fit(RETURNS, FORECASTS, model=model.requires_grad_(False), **BOOK)
    xi, mu_hat = 0.01 * np.diag(learned.sigma), 2 * FORECASTS.iloc[-1]
    np.testing.assert_allclose(learned.xi, xi, rtol=1e-6)
    held = pd.Series([0.1, -0.1, 0, 0, 0, 0], NAMES)
    limits = {"budget": 0, "min_weight": None, "holdings": held, "cost": 3e-3}
    expected = diffxi.robust_weights(mu_hat, xi, learned.sigma, learned.max_variance, **limits)
    np.testing.assert_allclose(learned.weights(mu_hat, holdings=held), expected, atol=1e-7)


def test_training_moves_a_copy_toward_what_pays():
    model = Of(
        lambda size, x: ModelOutputs(0 * x.estimates, x.estimates + size * x.features[..., -1])
    )
    hint = -(RETURNS + 2 * monthly(NAMES, 60, seed=5)).stack().rename("hint").to_frame()
    learned = diffxi.fit(RETURNS, FORECASTS, features=hint, model=model, learning_rate=1e-3, **BOOK)
    assert learned.model.size < -1e-3 < model.size


def test_a_stored_model_trades_as_its_backtest_did(tmp_path):
    walk = diffxi.backtest(RETURNS, FORECASTS, model=Remembering(), **BOOK, **WALK)
    fitted = diffxi.fit(RETURNS[:48], FORECASTS, model=Remembering(), history=48, **BOOK)
    fitted.save(tmp_path / "xi.json")
    assert "def " not in json.dumps(json.loads((tmp_path / "xi.json").read_text())["model"])
    bare, date = diffxi.load(tmp_path / "xi.json"), RETURNS.index[55]
    np.testing.assert_allclose(diffxi.allocate(bare).weights, diffxi.allocate(fitted).weights)
    fresh = RETURNS[:55][NAMES[::-1]], FORECASTS[:56]
    with pytest.raises(DiffxiError, match=r"Remembering.*model=module"):
        diffxi.allocate(bare, *fresh)
    learned = diffxi.load(tmp_path / "xi.json", model=Remembering())
    result = diffxi.allocate(learned, *fresh, holdings=walk.holdings.loc[date])
    np.testing.assert_allclose(result.weights, walk.weights["learned"].loc[date], atol=1e-8)
    assert result.weights.abs().sum() > 0.1
    with pytest.raises(DiffxiError, match="do not fit this module"):
        diffxi.load(tmp_path / "xi.json", model=nn.Linear(1, 1))


def test_a_run_with_a_model_resumes_exactly(tmp_path):
    given = BOOK | {"out": tmp_path, "checkpoint_every": 2, "validation_share": 0}
    whole = diffxi.fit(RETURNS, FORECASTS, model=Remembering(), **given)
    before = contents(tmp_path)
    for name in ("xi.json", "report.html", "checkpoints/step_0000004.safetensors"):
        (tmp_path / name).unlink()
    other = Remembering()
    nn.init.ones_(other.by_asset)
    with pytest.raises(DiffxiError, match="--model was Remembering starting at"):
        diffxi.fit(RETURNS, FORECASTS, model=other, resume=True, **given)
    resumed = diffxi.fit(RETURNS, FORECASTS, model=Remembering(), resume=True, **given)
    assert resumed.xi.equals(whole.xi)
    assert contents(tmp_path)["xi.json"] == before["xi.json"]


@pytest.mark.slow
def test_two_ranks_train_the_leader_s_model(tmp_path):
    (tmp_path / "train.py").write_text(
        "import os, torch, diffxi\n"
        "from tests.models.test_own_models import BOOK, FORECASTS, RETURNS, Remembering\n"
        "model = Remembering()\n"
        "torch.nn.init.constant_(model.by_asset, int(os.environ['RANK']))\n"
        f"diffxi.fit(RETURNS, FORECASTS, model=model, out={str(tmp_path / 'run')!r}, **BOOK)\n"
    )
    torchrun(tmp_path / "train.py")
    alone = diffxi.fit(RETURNS, FORECASTS, model=Remembering(), **BOOK)
    np.testing.assert_allclose(diffxi.load(tmp_path / "run").xi, alone.xi, rtol=1e-6)


FAULTS = {
    r"shape \(\d+, 6, 1\).*squeeze": lambda size, x: size * x.variances[..., None],
    "ξ is negative.*softplus": lambda size, x: size * x.estimates,
    "ξ is NaN": lambda size, x: size * x.estimates.log(),
    "mu_hat is NaN": lambda size, x: ModelOutputs(size * x.variances, x.estimates.sqrt()),
    "cost_aversion has shape": lambda size, x: ModelOutputs(size * x.variances, None, x.variances),
    "no gradient in its parameters": lambda size, x: size.item() * x.variances,
    "returned a tuple": lambda size, x: (size * x.variances, x.estimates),
    "looks ahead: its ξ": lambda size, x: size * x.variances / x.variances.mean(0),
    "looks ahead: its mu_hat": lambda size, x: ModelOutputs(
        size * x.variances, x.estimates.roll(-1, 0)
    ),
    # Its weight on the future starts at zero.
    "looks ahead": lambda size, x: ModelOutputs(
        0 * x.variances, x.estimates + (size - size.new_tensor(1e-5).float()) * x.estimates.flip(0)
    ),
}


@pytest.mark.parametrize("named", FAULTS)
def test_a_faulty_model_is_refused(named):
    with pytest.raises(DiffxiError, match=named):
        diffxi.fit(RETURNS, FORECASTS, model=Of(FAULTS[named]), **BOOK)


def test_a_memory_that_is_too_short_is_refused():
    model = Remembering()
    model.memory = 2
    with pytest.raises(DiffxiError, match="more than the 2 earlier dates"):
        diffxi.fit(RETURNS, FORECASTS, model=model, **BOOK)


def test_an_estimator_of_sigma_is_fitted_on_each_past(tmp_path):
    walk = diffxi.backtest(RETURNS, covariance=OAS(), history=48, out=tmp_path / "walk", **BRIEF)
    expected = OAS().fit(RETURNS[7:55]).covariance_
    np.testing.assert_allclose(walk.terms(RETURNS.index[55])["sigma"], expected)
    diffxi.fit(RETURNS[:48], covariance=OAS(), history=48, **BRIEF).save(tmp_path / "xi.json")
    with pytest.raises(DiffxiError, match="covariance=estimator"):
        diffxi.allocate(tmp_path / "xi.json", RETURNS[:55], refresh_sigma=True)
    fresh = {"refresh_sigma": True, "holdings": walk.holdings.iloc[7]}
    result = diffxi.allocate(tmp_path / "xi.json", RETURNS[:55], covariance=OAS(), **fresh)
    np.testing.assert_allclose(result.weights, walk.weights["learned"].iloc[7], atol=1e-8)
    loaded = diffxi.load(tmp_path / "walk", covariance=OAS())
    np.testing.assert_allclose(loaded.terms(RETURNS.index[55])["sigma"], expected)


def test_an_objective_is_trained_on_and_judges_the_walk():
    given = BOOK | WALK | {"history": 30, "refit_every": 30, "risk_scale": 1, "cost_aversion": 1}
    own = diffxi.backtest(RETURNS, FORECASTS, objective=torch.mean, **given)
    net = diffxi.backtest(RETURNS, FORECASTS, objective="net", **given)
    assert own.refits["kappa"].tolist() == net.refits["kappa"].tolist()
    lead = own.lead("objective", "markowitz", "cash")
    assert vars(lead) == pytest.approx(vars(net.lead("objective", "markowitz", "cash")))
    assert "your objective" in scorecard(own).note
    for faulty, named in (
        (lambda x: x, "one number"),
        (lambda x: x.detach().mean(), "no gradient"),
    ):
        with pytest.raises(DiffxiError, match=named):
            diffxi.fit(RETURNS, FORECASTS, objective=faulty, **BOOK)


def test_a_table_of_xi_is_one_more_strategy(tmp_path):
    first = diffxi.backtest(RETURNS, FORECASTS, out=tmp_path, **BOOK, **WALK)
    again = diffxi.backtest(RETURNS, FORECASTS, xi=tmp_path / "xi.csv", **BOOK, **WALK)
    np.testing.assert_allclose(again.weights["fixed"], first.weights["learned"], atol=1e-9)
    with pytest.raises(DiffxiError, match="no ξ for 'F' on 2004-01-31"):
        diffxi.backtest(RETURNS, FORECASTS, xi=first.xi.drop(columns="F"), **BOOK, **WALK)


def test_an_estimator_must_be_given_again_to_export_and_must_be_the_same(tmp_path):
    own = ShrunkCovariance(shrinkage=0.9)
    walk = diffxi.backtest(
        RETURNS, FORECASTS, covariance=own, **BOOK, **WALK, out=tmp_path / "walk"
    )
    for other, cause in [(None, "again"), (ShrunkCovariance(), "another Σ"), (OAS, "an object")]:
        with pytest.raises(DiffxiError, match=cause):
            diffxi.load(tmp_path / "walk", covariance=other).export(tmp_path / "terms")
    diffxi.load(tmp_path / "walk", covariance=own).export(tmp_path / "terms")
    sigma = pd.read_parquet(tmp_path / "terms/sigma.parquet").loc[walk.returns.index[0]]
    np.testing.assert_allclose(sigma, own.fit(RETURNS[:48]).covariance_, rtol=1e-10)


def test_an_aversion_that_the_model_overrules_draws_a_warning():
    learned = diffxi.fit(RETURNS, FORECASTS, model=Remembering(), **BOOK)
    result = diffxi.allocate(learned, RETURNS, FORECASTS, cost_aversion=100)
    assert "--cost-aversion has no effect" in " ".join(result.warnings)
    with pytest.raises(RuntimeError, match=r"7 assets\. Any that are new"):
        diffxi.allocate(
            learned, *(x.assign(G=x["A"].to_numpy()[::-1]) for x in (RETURNS, FORECASTS))
        )


def test_a_fixed_export_keeps_the_aversion_that_it_learned():
    given = BOOK | {"cost_bps": 60, "cost_aversion": "learn", "risk_scale": 1}
    learned = diffxi.fit(RETURNS[:48], FORECASTS, history=48, **given)
    weights = diffxi.backtest(RETURNS, FORECASTS, xi=learned, **given, **WALK).weights
    assert learned.mandate.cost_aversion != 1
    np.testing.assert_allclose(weights["fixed"], weights["learned"], atol=1e-8)
