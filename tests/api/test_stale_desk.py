"""A benchmark, a feature or a risk model that is missing, old or in other units is never silent."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from tests import desk
from tests.support import remedies

NEXT = pd.Timestamp("2025-01-31")
PARTS = ("loadings", "factor_covariance", "specific_variance")


@pytest.fixture(scope="module")
def learned():
    """Trained up to June 2024, half a year before the files end."""
    return desk.trained("2024-06")


def without_next(table):
    return table[table.index.get_level_values("date") < NEXT]


def risk_model(change):
    return {name: change(name, desk.table(f"risk_model/{name}")) for name in PARTS}


def only_forecasts():
    return desk.table("forecasts")["forecast"].unstack()


def drifted_by_hand(first):
    returns, weights = desk.table("returns").loc[first:], desk.table("benchmark").loc[first]
    grown = (weights * (1 + returns).prod()).where(returns.iloc[-1].notna()).dropna()
    return grown / grown.sum()


def test_a_benchmark_without_the_next_period_is_drifted(learned, warned):
    given = desk.files() | {"benchmark": without_next(desk.table("benchmark"))}
    result, expected = diffxi.allocate(learned, **given), drifted_by_hand("2024-12-31")
    np.testing.assert_allclose(result.benchmark[expected.index], expected)
    assert "drifted" in warned()


@pytest.mark.parametrize("source", ["stored", "a file that ends early"])
def test_a_drifted_benchmark_drops_a_name_that_has_left(learned, warned, source):
    old = None if source == "stored" else desk.table("benchmark").loc[:"2024-07-31"]
    given = desk.files() | {"benchmark": old}
    result = remedies(diffxi.allocate, "benchmark", learned, **given)["stale"]
    expected = drifted_by_hand("2024-07-31")
    assert len(expected) < (learned.benchmark > 0).sum()
    np.testing.assert_allclose(result.benchmark[expected.index], expected)
    assert not result.weights.drop(expected.index).any()
    assert "drifted" in warned()


@pytest.mark.parametrize("table", ["benchmark", "risk_model"])
def test_without_returns_a_table_that_lacks_the_period_is_refused(table):
    old = {
        "benchmark": without_next(desk.table("benchmark")),
        "risk_model": risk_model(lambda _, part: without_next(part)),
    }
    with pytest.raises(
        DiffxiError, match=r"nothing for the period after 2024-12-31|end on 2024-12-31"
    ):
        diffxi.allocate(desk.trained(), **{table: old[table]})


def test_later_forecasts_alone_name_all_that_is_old(learned, warned):
    remedies(diffxi.allocate, None, learned, estimates=only_forecasts().ffill())
    said = warned()
    assert all(
        word in said for word in ("--benchmark", "--risk-model", "'standard_error'", "No returns")
    )


def test_a_stored_risk_model_and_a_missing_feature_are_named(learned, warned):
    given = desk.files() | {"risk_model": None, "estimates": only_forecasts()}
    remedies(diffxi.allocate, "--risk-model", learned, **given)
    said = warned()
    assert "--risk-model" in said
    assert "'standard_error' has no value for the period after 2024-12-31" in said


def test_a_risk_model_without_the_next_period_is_named(learned, warned):
    old = risk_model(lambda _, part: without_next(part))
    diffxi.allocate(learned, **desk.files() | {"risk_model": old})
    assert "risk model ends on 2024-12-31" in warned()


@pytest.mark.parametrize("with_returns", [True, False])
def test_last_month_s_features_are_not_used_for_this_month(with_returns, warned):
    given = {"returns": desk.files()["returns"] if with_returns else None}
    given["estimates"] = only_forecasts()
    errors = desk.table("forecasts")[["standard_error"]]
    fresh = diffxi.allocate(desk.trained(), features=errors, **given)
    np.testing.assert_allclose(fresh.xi, desk.trained().xi[fresh.xi.index])
    assert "standard_error" not in warned()
    cause = "features end on 2024-12-31"
    remedies(
        diffxi.allocate,
        cause,
        desk.trained(),
        features=without_next(errors),
        confirm=["universe"],
        **given,
    )


def test_stored_features_serve_only_the_period_that_they_were_for(warned):
    returns, forecasts = desk.table("returns"), desk.table("forecasts")
    older = diffxi.fit(returns, without_next(forecasts).reset_index(), **desk.SHORT)
    for learned, is_stale in ((desk.trained(), False), (older, True)):
        for given in (returns, None):
            warned()
            diffxi.allocate(learned, given, only_forecasts(), confirm="stale")
            assert ("'standard_error' has no value" in warned()) == is_stale


@pytest.mark.parametrize("with_returns", [True, False])
def test_a_yearly_risk_model_is_flagged(with_returns, warned):
    yearly = risk_model(lambda name, part: part if name == "loadings" else 12 * part)
    given = desk.files() if with_returns else {}
    remedies(diffxi.allocate, "other units", desk.trained(), **given | {"risk_model": yearly})


def test_a_feature_in_other_units_changes_nothing_or_is_flagged(warned):
    forecasts = desk.table("forecasts")
    features = forecasts[["standard_error"]].assign(signed=forecasts["forecast"])
    given = {"returns": desk.table("returns"), "estimates": only_forecasts()}
    learned = diffxi.fit(features=features, **given, **desk.SHORT)
    warned()
    same = diffxi.allocate(learned, features=features * [100, 1], **given)
    np.testing.assert_allclose(same.xi, learned.xi[same.xi.index])
    assert "units" not in warned()
    remedies(diffxi.allocate, "'signed'", learned, features=features * [1, 100], **given)


def test_scores_are_scores_again_at_any_scale():
    returns, ranks = desk.table("returns"), only_forecasts().rank(axis=1)
    learned = diffxi.fit(returns, ranks, estimates_kind="scores", **desk.SHORT)
    for given in ({"returns": returns}, {}):
        result = diffxi.allocate(learned, estimates=ranks / 1000, **given)
        expected = learned.next_estimate[result.estimate.index]
        np.testing.assert_allclose(result.estimate, expected, atol=1e-12)


def test_a_short_position_in_a_delisted_asset_is_closed_and_paid_for():
    returns = desk.table("returns").dropna(axis=1).iloc[:, :5].copy()
    doomed = returns.columns[0]
    returns[doomed] -= 0.08
    returns.loc["2024-01-31":, doomed] = np.nan
    limits = {"budget": 0, "max_volatility": 0.1, "max_turnover": 0.05, "window": 12}
    walk = diffxi.backtest(returns, history=48, refit_every=24, **limits, **desk.SHORT)
    held = walk.weights["markowitz"][doomed]
    assert held["2024-01-31"] < -0.1
    assert not held["2024-02-29":].any()
    assert walk.turnover.loc["2024-02-29", "markowitz"] > -0.9 * held["2024-01-31"]
    np.testing.assert_allclose(walk.weights["markowitz"].sum(axis=1), 0, atol=1e-9)
    assert "no return while it was held" in " ".join(walk.warnings)


def test_the_next_forecasts_alone_give_the_xi_of_the_whole_file(warned):
    latest = desk.table("forecasts").loc[[NEXT]].reset_index()
    result = diffxi.allocate(desk.trained(), **desk.files() | {"estimates": latest})
    np.testing.assert_allclose(result.xi, desk.trained().xi[result.xi.index])
    assert "only 0 past periods" in warned()


def test_returns_too_short_for_the_features_are_flagged(warned):
    diffxi.allocate(desk.trained(), **desk.files())
    assert "returns begin" not in warned()
    diffxi.allocate(desk.trained(), **desk.files(), start="2022-11")
    assert "returns begin on 2022-11-30" in warned()


@pytest.mark.parametrize("rows", [3, 12, 23])
def test_returns_that_have_lost_their_past_are_refused(rows, warned):
    files = desk.files() | {"returns": desk.table("returns")[-rows:]}
    with pytest.raises(DiffxiError, match=r"returns begin on 202[34].*--confirm history"):
        diffxi.allocate(desk.trained(), **files)
    confirmed = diffxi.allocate(desk.trained(), **files, confirm="history")
    assert "give the earlier ones" in warned()
    asked = diffxi.allocate(desk.trained(), **files, history=rows)
    pd.testing.assert_series_equal(confirmed.weights, asked.weights)


def test_undated_returns_that_have_lost_their_past_are_refused():
    returns = np.random.default_rng(0).normal(0.01, 0.04, (121, 5))
    learned = diffxi.fit(returns[:120], window=6, steps=2)
    with pytest.raises(DiffxiError, match="have 8 rows"):
        diffxi.allocate(learned, returns[-8:])
    assert diffxi.allocate(learned, returns).weights.sum() == pytest.approx(1)


def test_a_shift_given_to_allocate_is_used(learned_on_forecasts, returns, forecasts):
    result = diffxi.allocate(learned_on_forecasts, returns, forecasts[:120], shift_estimates=True)
    np.testing.assert_allclose(result.estimate, forecasts.loc["2009-12-31"])


def test_a_new_name_outside_an_exposure_limit_is_flagged(returns, warned):
    beta = {"beta": {"loadings": {"A": 1.2, "B": 0.8, "C": 1.0}, "max": 1.0}}
    learned = diffxi.fit(returns[list("ABC")], exposures=beta, **desk.SHORT)
    remedies(diffxi.allocate, "'D' are new since training, so the limits 'beta'", learned, returns)
    assert "D" not in diffxi.allocate(learned, returns, assets="A,B,C").weights
