"""Bounds, sectors and exposures that change by date, and forecasts that span several periods."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from tests.support import BRIEF, monthly, remedies

NAMES = list("ABCDEF")
RETURNS = monthly(NAMES, 60)
AHEAD = pd.date_range("2000-01-31", periods=61, freq="ME", name="date")
BETAS = pd.DataFrame(np.random.default_rng(0).uniform(0.5, 1.5, (61, 6)), AHEAD, NAMES)
NEUTRAL = {"budget": 0, "max_volatility": 0.05, "window": 12, "history": 48} | BRIEF


def long(wide, name):
    return wide.rename_axis(index="date", columns="asset").stack().rename(name).reset_index()


def test_an_exposure_holds_with_each_date_s_own_loadings(tmp_path):
    given = {"exposures": long(BETAS, "beta"), "max_exposure": 0.01}
    walk = diffxi.backtest(RETURNS, **given, **NEUTRAL)
    exposure = (walk.weights["markowitz"] * BETAS[48:60]).sum(axis=1).abs()
    assert exposure.max() == pytest.approx(0.01, abs=1e-9)
    diffxi.fit(RETURNS[:48], **given, **NEUTRAL).save(tmp_path / "xi.json")
    stored = diffxi.allocate(tmp_path / "xi.json")
    np.testing.assert_allclose(stored.weights, walk.weights["learned"].iloc[0], atol=1e-9)
    later = diffxi.allocate(tmp_path / "xi.json", RETURNS, exposures=given["exposures"])
    assert later.limits.loc["beta", "exposure"] == pytest.approx(later.weights @ BETAS.iloc[-1])


def test_exposures_are_relative_to_the_benchmark_s():
    active = {"benchmark": "equal", "max_tracking_error": 0.04, "history": 48, "window": 12}
    walk = diffxi.backtest(
        RETURNS, exposures=long(BETAS, "b"), max_exposure=0.01, **active, **BRIEF
    )
    exposure = ((walk.weights["markowitz"] - 1 / 6) * BETAS[48:60]).sum(axis=1).abs()
    assert exposure.max() == pytest.approx(0.01, abs=1e-9)


def test_a_name_without_a_loading_is_not_bought_and_trading_waits_for_the_file():
    betas = BETAS[50:].copy()
    betas.iloc[:4, 0] = np.nan
    walk = diffxi.backtest(RETURNS, exposures=long(betas, "beta"), max_exposure=0.01, **NEUTRAL)
    assert walk.returns.index[0] == AHEAD[50]
    assert (walk.weights["markowitz"]["A"] != 0).tolist() == [False] * 4 + [True] * 6
    assert "No bet is taken on 'A'" in " ".join(walk.warnings)


def test_a_file_of_exposures_joins_a_config_s_tables(tmp_path):
    (tmp_path / "c.toml").write_text("[exposures.size]\nloadings = { A = 1.0 }\nmax = 0.0\n")
    BETAS.iloc[0].rename_axis("asset").rename("beta").to_csv(tmp_path / "betas.csv")
    given = {"exposures": tmp_path / "betas.csv", "max_exposure": 0.01, "out": tmp_path / "run"}
    diffxi.fit(RETURNS, config=tmp_path / "c.toml", **given, **NEUTRAL)
    again = diffxi.fit(RETURNS, config=tmp_path / "run/config.toml")
    assert list(diffxi.allocate(again).limits.index) == ["size", "beta"]


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_name_that_changes_sector_counts_in_each_in_turn(layout):
    sectors = pd.DataFrame([list("xxxyyy"), list("xyxyxy")], AHEAD[[0, 54]], NAMES)
    given = long(sectors, "sector") if layout == "long" else sectors
    limits = {"sectors": given, "max_sector_active": 0, "cost_aversion": 0}
    weights = diffxi.backtest(RETURNS, **limits, **NEUTRAL).weights
    before, after = (weights["markowitz"][list(names)].sum(axis=1) for names in ("ABC", "ACE"))
    assert abs(before[:6]).max() < 1e-9 < 1e-3 < abs(before[6:]).min()
    assert abs(after[6:]).max() < 1e-9 < 1e-3 < abs(after[:6]).min()


def test_bounds_hold_from_their_date_until_the_next():
    rows = {"date": AHEAD[[51, 55]], "asset": ["A", "B"], "min_weight": 0.0, "max_weight": 0.0}
    weights = diffxi.backtest(RETURNS, bounds=pd.DataFrame(rows), **NEUTRAL).weights["markowitz"]
    assert np.flatnonzero(weights["A"] == 0).tolist() == [3, 4, 5, 6]
    assert np.flatnonzero(weights["B"] == 0).tolist() == [7, 8, 9, 10, 11]


def test_a_restricted_name_counts_from_the_date_on_which_it_was_added(tmp_path):
    (tmp_path / "list.csv").write_text("date,asset\n2004-04-30,A\n2004-08-31,B\n")
    weights = diffxi.backtest(RETURNS, bounds=tmp_path / "list.csv", **NEUTRAL).weights["markowitz"]
    assert (weights[["A", "B"]] == 0).sum().tolist() == [9, 5]
    diffxi.fit(RETURNS, bounds=tmp_path / "list.csv", **NEUTRAL).save(tmp_path / "xi.json")
    assert not diffxi.allocate(tmp_path / "xi.json").weights[["A", "B"]].any()
    lifted = diffxi.allocate(tmp_path / "xi.json", bounds=["B"])
    assert list(lifted.held_by.index[lifted.held_by == "restricted"]) == ["B"]
    assert "'A' were in training's --bounds" in " ".join(lifted.warnings)


DAYS = pd.bdate_range("2020-01-01", "2021-06-30", name="date")
DAILY = (0.2 * monthly(NAMES, len(DAYS))).set_axis(DAYS)
MONTHS = pd.period_range("2020-01", "2021-07", freq="M")
BY_MONTH = 0.2 * monthly(NAMES, len(MONTHS), seed=1).set_axis(MONTHS)
ON_DAYS = {"budget": 0, "max_volatility": 0.05, "history": 300, "refit_every": 250} | BRIEF


@pytest.fixture(scope="module")
def by_hand():
    repeated = BY_MONTH.loc[DAYS.to_period("M")].set_axis(DAYS) / 21
    given = {"rebalance_every": "monthly", "cost_aversion": 1 / 21}
    return diffxi.backtest(DAILY, repeated, **given, **ON_DAYS).weights["markowitz"]


@pytest.mark.parametrize("dated", ["first day", "last day", "when made"])
def test_monthly_forecasts_need_no_adjusting_by_hand(dated, by_hand):
    dates = MONTHS.end_time.normalize() if dated == "last day" else MONTHS.start_time
    shift = dated == "when made"
    forecasts = BY_MONTH.set_axis(dates - pd.Timedelta(days=int(shift)))
    given = {"cost_aversion": 1, "shift_estimates": shift} | ON_DAYS
    if dated == "last day":
        walks = remedies(diffxi.backtest, "at a month's end", DAILY, forecasts, **given)
        walk, late = walks["estimates.dated=before"], walks["estimates.dated=made"]
        np.testing.assert_allclose(
            late.estimates.loc["2021-06-01"], forecasts.loc["2021-05-31"] / 21
        )
    else:
        walk = diffxi.backtest(DAILY, forecasts, **given)
    np.testing.assert_allclose(walk.weights["markowitz"], by_hand, atol=1e-9)


def test_next_month_s_forecasts_alone_are_put_on_the_same_footing():
    forecasts = BY_MONTH.set_axis(MONTHS.start_time)
    learned = diffxi.fit(DAILY, forecasts[:-1], budget=0, max_volatility=0.05, **BRIEF)
    for returns in (DAILY, None):
        result = diffxi.allocate(learned, returns, forecasts[-1:])
        np.testing.assert_allclose(result.estimate, forecasts.iloc[-1] / 21)


def test_a_forecast_does_not_outlive_its_month_or_precede_its_date():
    forecasts = BY_MONTH.set_axis(MONTHS.start_time + pd.Timedelta(days=14)).drop("2020-05-15")
    panel = read_inputs(Settings.of({"returns": DAILY, "estimates": forecasts})).panel
    known = panel.frame(21 * panel.forecasts)["A"]
    expected = [np.nan, BY_MONTH["A"].iloc[0], BY_MONTH["A"].iloc[0], np.nan]
    np.testing.assert_allclose(
        known[["2020-01-14", "2020-01-15", "2020-02-14", "2020-06-01"]], expected
    )


def test_a_month_s_leak_is_seen_among_daily_returns():
    with pytest.raises(DiffxiError, match="follow the return of their own period"):
        diffxi.fit(DAILY, DAILY.resample("MS").sum())


def test_a_horizon_spreads_the_forecasts_and_the_charge():
    forecasts = monthly(NAMES, 60, seed=1)
    ours = diffxi.backtest(RETURNS, forecasts, horizon=12, cost_aversion=3, **NEUTRAL)
    theirs = diffxi.backtest(RETURNS, forecasts / 12, cost_aversion=1 / 4, **NEUTRAL)
    np.testing.assert_allclose(ours.returns["learned"], theirs.returns["learned"], atol=1e-10)


def test_forecasts_more_frequent_than_the_returns_are_refused():
    with pytest.raises(DiffxiError, match="more frequent"):
        diffxi.fit(DAILY.resample("ME").sum(), DAILY)


def test_terms_that_were_by_date_are_not_reused_unless_that_is_confirmed():
    given = {"exposures": long(BETAS, "beta"), "cost_bps": 10 * BETAS}
    learned = diffxi.fit(RETURNS[:48], max_exposure=0.01, **given, **NEUTRAL)
    stale = remedies(diffxi.allocate, "No --exposures was given", learned, RETURNS)["stale"]
    assert "No --cost-bps was given" in " ".join(stale.warnings)
    for fresh in (diffxi.allocate(learned), diffxi.allocate(learned, RETURNS, **given)):
        assert "was given" not in " ".join(fresh.warnings)


def test_bounds_of_one_date_hold_from_that_date():
    ban = long(0 * BETAS.iloc[[57], :2], "max_weight").assign(min_weight=0.0)
    free, banned = (
        diffxi.backtest(RETURNS, bounds=x, **NEUTRAL).weights["markowitz"] for x in (None, ban)
    )
    np.testing.assert_allclose(banned[:"2004-09"], free[:"2004-09"], atol=1e-9)
    assert free["2004-10":].iloc[:, :2].any(axis=None)
    assert not banned["2004-10":].iloc[:, :2].any(axis=None)


def test_features_that_close_their_months_hold_from_the_next_day():
    daily = monthly(NAMES, 260).set_axis(pd.bdate_range("2001-01-01", periods=260)) / 5
    features = daily.resample("ME").std()
    panel = read_inputs(Settings.of({"returns": daily, "features": long(features, "risk")})).panel
    found = panel.frame(panel.features["risk"]).loc[["2001-05-31", "2001-06-01", "2001-06-29"]]
    np.testing.assert_allclose(found, features.loc[["2001-04-30", "2001-05-31", "2001-05-31"]])


def test_a_horizon_without_forecasts_draws_a_warning(learned_on_forecasts):
    result = diffxi.allocate(learned_on_forecasts, horizon=12)
    assert "divides only the charge for trading" in " ".join(result.warnings)
