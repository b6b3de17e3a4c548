import numpy as np
import pytest
import torch

import diffxi
from diffxi import DiffxiError
from diffxi.api.fit import train
from diffxi.api.settings import Settings
from diffxi.data.market import synthetic_market
from diffxi.solvers.compiled import KernelSolver
from tests.solvers import cases
from tests.support import QUICK


def run(**settings):
    return train(Settings.of({"trials": "simulated", "cross_check": "never", **settings}))


@pytest.mark.parametrize(
    ("window", "markowitz", "identity"),
    [(1, 0.01262, 19.4), (24, 0.01318, 9.2), (120, 0.01394, 3.3)],
)
def test_the_paper_s_gap_is_closed(real_data, window, markowitz, identity):
    result = run(returns=real_data / "GICS_returns.csv", window=window, max_variance=0.002)
    table = result.standings.table
    assert table.loc["learned", "gap_closed"] > 99.5
    assert table.loc["theorem3", "gap_closed"] > 99.9
    assert table.loc["tuned_identity", "gap_closed"] == pytest.approx(identity, abs=1.5)
    assert table.loc["markowitz", "return"] == pytest.approx(markowitz, abs=5e-5)
    exact = table.loc[["true_optimum", "equal_weight", "min_variance"], "return"]
    assert exact.tolist() == pytest.approx([0.01534931, 0.01311759, 0.0122046], abs=1e-7)
    assert "know the true μ" in result.learned.verdict


@pytest.mark.parametrize("scale", [1e-3, 1, 3])
def test_defaults_work_at_any_scale_as_cvxpy_confirms(scale):
    returns = synthetic_market(6) * scale
    learned = run(returns=returns, kind="fractions", held_out_trials=500).learned
    mu, sigma, xi = returns.mean().to_numpy(), returns.cov().to_numpy(), learned.xi.to_numpy()

    def earned(estimates, xi):
        return np.mean(
            [cases.reference(row, xi, sigma, learned.max_variance) @ mu for row in estimates]
        )

    fresh = cases.estimates(mu, sigma, 8, seed=99)
    best, markowitz = earned([mu], 0), earned(fresh, 0)
    assert (earned(fresh, xi) - markowitz) / (best - markowitz) > 0.99


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "worst"},
        {"objective": "tail"},
        {"fixed_trials": 100},
        {"fixed_trials": 2000, "batch_size": 128},
        {"max_weight": 0.25, "min_weight": 0.02},
    ],
    ids=str,
)
def test_other_objectives_trials_and_bounds_close_the_gap_too(settings):
    last = run(held_out_trials=500, **settings).checkpoints.iloc[-1]
    assert last["gap_closed"] > 98
    assert last["theorem3_loss"] <= 1e-3 * last["loss"] / (1 - last["gap_closed"] / 100)


def test_the_seed_alone_decides_the_result():
    first = diffxi.fit(**QUICK).xi
    torch.manual_seed(1)
    with torch.no_grad():
        assert diffxi.fit(**QUICK).xi.equals(first)
    assert not diffxi.fit(seed=1, **QUICK).xi.equals(first)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"backend": "torch"}, 1e-6),
        ({"backend": "torch", "precision": "float32"}, 1e-2),
        ({"backend": "cvxpylayers"}, 1e-4),
        ({"cone_solver": "moreau"}, 1e-2),
    ],
    ids=str,
)
def test_every_backend_learns_the_same_xi(settings, tolerance):
    shared = QUICK | {"batch_size": 16, "device": "cpu", "cross_check": "auto"}
    expected = diffxi.fit(**shared).xi.to_numpy()
    assert diffxi.fit(**shared, **settings).xi.to_numpy() == pytest.approx(expected, rel=tolerance)


def test_one_asset_has_nothing_to_learn():
    learned = run(returns=synthetic_market(1), **QUICK).learned
    assert "nothing to learn" in learned.verdict
    assert np.isfinite(learned.xi).all()


def test_the_cross_check_stops_on_wrong_weights(monkeypatch):
    solve = KernelSolver.solve_simplex

    def biased(*given):
        solution = solve(*given)
        solution.weights[:, 0] += 2e-5
        return solution

    monkeypatch.setattr(KernelSolver, "solve_simplex", biased)
    with pytest.raises(DiffxiError, match=r"weights differ by 2\.0e-05"):
        diffxi.fit(steps=1)


def test_the_cross_check_warns_of_wrong_gradients(monkeypatch, caplog):
    diffxi.fit(steps=1, held_out_trials=10)
    assert "kink" not in caplog.text

    def biased(*given, adjoint=KernelSolver.simplex_adjoint):
        found = adjoint(*given)
        return found._replace(in_xi=1.01 * found.in_xi)

    monkeypatch.setattr(KernelSolver, "simplex_adjoint", biased)
    diffxi.fit(steps=1, held_out_trials=10)
    assert "kink" in caplog.text


def test_many_assets_are_cross_checked_only_on_request():
    result = run(returns=synthetic_market(201), steps=0, held_out_trials=2, cross_check="auto")
    assert "Not checked" in result.notes[-1]
