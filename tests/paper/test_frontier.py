from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from diffxi.api.frontier import frontier_study
from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.data.market import synthetic_market
from diffxi.errors import InputError
from diffxi.mandate.exposures import Group
from diffxi.mandate.mandate import Mandate
from diffxi.paper.frontier import Simulation, frontiers
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin
from tests.solvers import cases

RETURNS = synthetic_market(5)
ASSETS, MU, SIGMA = list(RETURNS), RETURNS.mean().to_numpy(), RETURNS.cov().to_numpy()
XI = pd.Series([1e-4, 4e-4, 9e-4, 2e-4, 5e-4], ASSETS)


def settings(**changes):
    given = {"returns": RETURNS, "trials": "simulated", "held_out_trials": 300, **changes}
    return Settings.of(given)


def export(path, xi=XI, max_weight=None, groups=(), **origin):
    assets = list(xi.index)
    sigma = pd.DataFrame(SIGMA, assets, assets)
    LearnedXi(xi, sigma, 0.01, Mandate.of(assets, None, max_weight, groups), Origin(**origin)).save(
        path
    )
    return str(path)


def test_the_three_frontiers_match_cvxpy():
    simulation, cap = (
        replace(Simulation.of(prepare(settings()).experiment()), trials=4),
        SIGMA.mean(),
    )
    row = frontiers(simulation, {"own": XI.to_numpy()}, 12, np.array([cap])).table().iloc[0]
    estimates = simulation.estimates(12)
    assert row["true"] == pytest.approx(MU @ cases.reference(MU, 0 * MU, SIGMA, cap))
    for name, xi in {"markowitz": 0 * MU, "own": XI.to_numpy()}.items():
        x = np.array([cases.reference(each, xi, SIGMA, cap) for each in estimates])
        assert row[f"{name}_actual"] == pytest.approx((x @ MU).mean())
        assert row[f"{name}_estimated"] == pytest.approx((x * estimates).sum(1).mean())


def test_estimates_have_the_covariance_of_a_mean_of_n_returns():
    estimates = replace(Simulation.of(prepare(settings()).experiment()), trials=50_000).estimates(6)
    np.testing.assert_allclose(np.cov(estimates.T), SIGMA / 6, rtol=0.1)
    np.testing.assert_allclose(estimates.mean(0), MU, atol=5e-4)


def test_frontiers_run_from_minimum_variance_to_the_best_asset_and_meet_as_n_grows():
    rough, fine = (frontier_study(settings(window=window), [], 6) for window in (1, 10**9))
    assert rough.true.iloc[0] == pytest.approx(rough.marks.loc["min_variance", "return"])
    assert rough.true.iloc[-1] == pytest.approx(MU.max())
    table = rough.table().iloc[1:]
    assert (table["markowitz_actual"] < table["true"]).all()
    assert (table["true"] < table["markowitz_estimated"]).all()
    np.testing.assert_allclose(fine.actual["markowitz"], fine.true, rtol=1e-4)


def test_a_rule_a_kappa_and_an_export_in_another_order_agree(tmp_path):
    flat = export(tmp_path / "flat.json", XI * 0 + 0.02**2)
    own, turned = export(tmp_path / "a.json"), export(tmp_path / "b.json", XI.iloc[::-1])
    actual = frontier_study(
        settings(window=25), ["paper_rule", "0.02", flat, own, turned], 4
    ).actual
    np.testing.assert_allclose(actual["paper_rule"], actual["kappa=0.02"])
    np.testing.assert_allclose(actual["paper_rule"], actual[flat])
    np.testing.assert_allclose(actual[own], actual[turned])
    assert not np.allclose(actual[own], actual[flat])


def test_an_exports_limits_and_caveat_carry_over(tmp_path, caplog):
    limited = export(tmp_path / "xi.json", max_weight=0.5, trials="simulated")
    found = frontier_study(settings(), [limited], 3)
    assert found.true.iloc[-1] == pytest.approx(np.sort(MU)[-2:].mean())
    assert "memorised" in caplog.text
    with pytest.raises(InputError, match="different limits"):
        frontier_study(settings(), [limited, export(tmp_path / "other.json", max_weight=0.4)])


def test_group_limits_hold_unless_other_limits_replace_them_with_a_warning(tmp_path, caplog):
    best = ASSETS[MU.argmax()]
    grouped = export(tmp_path / "xi.json", groups=[Group("best", (best,), max=0.5)])
    found = frontier_study(settings(held_out_trials=None), [grouped], 2)
    assert found.true.iloc[-1] == pytest.approx(np.sort(MU)[-2:].mean())
    found = frontier_study(settings(max_weight=0.25), [grouped], 2)
    assert found.true.iloc[-1] == pytest.approx(np.sort(MU)[-4:].mean())
    assert "replace those stored" in caplog.text


def test_unusable_choices_are_named(tmp_path):
    choices = {
        "paper": "paper_rule",
        "-1": "from 0 up",
        "nan": "from 0 up",
        export(tmp_path / "daily.json", periods_per_year=252.0): "same frequency",
        export(tmp_path / "other.json", XI.rename({ASSETS[0]: "Gold"})): "'Gold'",
    }
    for choice, message in choices.items():
        with pytest.raises(InputError, match=message):
            frontier_study(settings(), [choice])
