"""Trade lists and their explanations, against cvxpy, finite differences and plain arithmetic."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from tests import desk
from tests.support import BRIEF, monthly


@pytest.fixture(scope="module")
def learned():
    return desk.trained()


@pytest.fixture(scope="module")
def amounts():
    return desk.table("holdings")["amount"]


@pytest.fixture(scope="module")
def result(learned, amounts):
    return diffxi.allocate(learned, holdings=amounts)


@pytest.fixture(scope="module")
def neutral():
    limits = {"budget": 0, "max_gross": 0.6, "max_volatility": 0.08, "cost_aversion": 1}
    return diffxi.fit(monthly("ABCDEFGH"), window=12, **limits, **desk.SHORT)


def by_cvxpy(learned, amounts, restricted=(), max_turnover=0.4):
    """The desk's problem, written out from its files."""
    names = learned.xi.index.union(amounts.index)

    def column(series):
        return series.reindex(names).fillna(0).to_numpy()

    mu = column(desk.table("forecasts").loc["2025-01-31", "forecast"])
    benchmark, held = column(desk.table("benchmark").iloc[-1]), column(amounts / amounts.sum())
    sigma = learned.sigma.reindex(index=names, columns=names, fill_value=0).to_numpy()
    sectors = pd.get_dummies(desk.table("sectors")["sector"][names]).to_numpy(float).T
    barred = np.flatnonzero(~names.isin(learned.assets) | names.isin(restricted))
    x = cp.Variable(len(names))
    active, traded = x - benchmark, cp.abs(x - held)
    gain = mu @ x - cp.norm(cp.multiply(column(learned.xi) ** 0.5, active))
    gain -= column(desk.table("costs")["cost_bps"]) @ traded / 1e4
    limits = [cp.sum(x) == 1, x >= 0, x[barred] == 0, cp.abs(active) <= 0.1]
    limits += [cp.abs(sectors @ active) <= 0.03, cp.sum(traded) <= max_turnover]
    limits.append(cp.quad_form(active, cp.psd_wrap(1e4 * sigma)) <= 1e4 * 0.03**2 / 12)
    exact = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
    cp.Problem(cp.Maximize(100 * gain), limits).solve("CLARABEL", **exact)
    return pd.Series(x.value, names)


@pytest.mark.parametrize("max_turnover", [0.4, 0.2])
def test_the_trades_are_cvxpy_s(learned, amounts, max_turnover):
    result = diffxi.allocate(learned, holdings=amounts, max_turnover=max_turnover)
    expected = by_cvxpy(learned, amounts, max_turnover=max_turnover)
    np.testing.assert_allclose(result.weights[expected.index], expected, atol=2e-5)


def test_turnover_cost_and_money_follow_from_the_trades(result, amounts):
    table, value = result.table, amounts.sum()
    held = (amounts / value).reindex(table.index, fill_value=0)
    np.testing.assert_allclose(table["trade"], table["weight"] - held, atol=1e-15)
    np.testing.assert_allclose(table["trade_amount"], value * table["trade"])
    assert table["amount"].sum() == pytest.approx(value)
    assert result.turnover == pytest.approx(table["trade"].abs().sum())
    rates = desk.table("costs")["cost_bps"] / 1e4
    assert result.cost == pytest.approx((table["trade"].abs() * rates).sum())


def test_fresh_files_give_what_training_stored(learned, amounts, result, caplog):
    fresh = desk.files()
    for given in (fresh, {key: fresh[key] for key in ("estimates", "benchmark", "risk_model")}):
        again = diffxi.allocate(learned, holdings=amounts, **given)
        np.testing.assert_allclose(again.weights[result.weights.index], result.weights, atol=1e-9)
    assert "stored" not in caplog.text


def test_a_backtest_trades_as_fit_and_allocate_do():
    walk, date = desk.walked(), pd.Timestamp("2024-01-31")
    before = walk.weights["learned"].loc[:date].iloc[-2]
    grown = before * (1 + desk.table("returns").loc[before.name].fillna(0))
    span = {"start": "2020-01", "end": "2023-12"}
    learned = diffxi.fit(config=desk.folder() / "config.toml", **span, **desk.SHORT)
    result = diffxi.allocate(learned, holdings=grown / grown.sum(), **desk.files(), **span)
    weights = result.weights.reindex(before.index, fill_value=0)
    np.testing.assert_allclose(weights, walk.weights["learned"].loc[date], atol=1e-8)
    assert result.cost == pytest.approx(walk.costs.loc[date, "learned"])


@pytest.mark.parametrize("form", ["fractions", "percent", "dict", "with cash"])
def test_holdings_in_any_form(learned, amounts, result, form):
    shares = (amounts / amounts.sum()).rename("weight")
    given = {
        "fractions": shares[::-1],
        "percent": 100 * shares,
        "dict": amounts.to_dict(),
        "with cash": pd.concat([amounts, pd.Series({"Cash": 0.0})]),
    }[form]
    other = diffxi.allocate(learned, holdings=given, portfolio_value=amounts.sum())
    tables = (each.table.loc[:, :"trade_amount"] for each in (other, result))
    pd.testing.assert_frame_equal(*tables)


def test_cash_is_invested_and_is_no_trade(learned, amounts):
    result = diffxi.allocate(learned, holdings={**amounts, "Cash": amounts.sum() / 9})
    assert "Cash" not in result.weights
    assert result.trades.sum() == pytest.approx(0.1)


def test_a_name_that_has_left_is_sold_within_the_turnover_limit(learned, amounts, caplog):
    (gone,) = amounts.index.difference(learned.assets)
    result = diffxi.allocate(learned, holdings=amounts, max_turnover=0.2)
    assert result.table.loc[gone, ["weight", "held_by"]].tolist() == [0, "left the universe"]
    assert result.trades[gone] == pytest.approx(-amounts[gone] / amounts.sum())
    assert result.turnover == pytest.approx(0.2)
    assert repr(gone) in caplog.text


def test_a_short_position_in_a_delisted_name_is_bought_back(neutral, caplog):
    result = diffxi.allocate(neutral, holdings={"A": 0.2, "B": -0.05, "Gone": -0.15})
    assert result.trades["Gone"] == 0.15
    assert result.weights.sum() == pytest.approx(0, abs=1e-9)
    assert result.cost == pytest.approx(0.001 * result.trades.abs().sum())
    assert "'Gone'" in caplog.text


def test_a_turnover_limit_that_cannot_hold_gives_way_with_a_notice(learned, amounts, caplog):
    result = diffxi.allocate(learned, holdings=amounts, max_turnover=0.001)
    assert "above the limit of 0.1%" in caplog.text
    assert result.volatility**2 <= result.max_variance * (1 + 1e-8)
    caplog.clear()
    diffxi.allocate(learned, holdings=amounts, max_turnover=result.turnover * 0.999)
    assert "above the limit" in caplog.text


def test_a_book_of_cash_alone_is_a_first_purchase(learned, caplog):
    assert diffxi.allocate(learned, holdings={"Cash": 1e6}).turnover == pytest.approx(1)
    assert "first purchase" in caplog.text


def test_without_holdings_it_says_that_costs_are_off(learned, caplog):
    assert diffxi.allocate(learned).trades is None
    assert "No --holdings" in caplog.text


def test_a_restricted_list_is_sold(learned, amounts, tmp_path):
    name = learned.benchmark.idxmin()
    (tmp_path / "restricted.csv").write_text(f"asset\n{name}\nNEVER\n")
    expected = by_cvxpy(learned, amounts, restricted=[name])
    for override in ({"bounds": tmp_path / "restricted.csv"}, {"max_weight": {name: 0}}):
        result = diffxi.allocate(learned, holdings=amounts, **override)
        np.testing.assert_allclose(result.weights[expected.index], expected, atol=2e-5)
        assert result.held_by[name] == "restricted"


def test_a_bound_given_today_leaves_the_other_bounds(returns):
    learned = diffxi.fit(returns, min_weight=0.1, max_weight=0.4, max_variance=1.0, **BRIEF)
    estimates = {"A": 0.0, "B": 0.03, "C": 0.02, "D": -0.02}
    stored = replace(learned, xi=0 * learned.xi, model=None)
    result = diffxi.allocate(stored, estimates=estimates, max_weight={"B": 0})
    assert result.weights.tolist() == pytest.approx([0.4, 0, 0.4, 0.2])
    assert result.held_by.tolist() == ["max weight", "restricted", "max weight", "budget"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_weight": {"Nobody": 0}}, "names 'Nobody'"),
        ({"max_weight": 30}, "Give a fraction"),
        ({"min_weight": 0.3, "max_weight": 0.2}, "min_weight is above"),
        ({"max_turnover": 40}, "max-turnover"),
        ({"max_volatility": 0.1}, "--max-tracking-error"),
        ({"max_variance": 1e-4, "max_tracking_error": 0.02}, "Give one"),
        ({"holdings": {"tec01": 0.5, "HEA02": 0.5}}, "spell"),
        ({"estimates_kind": "scores", "estimates": {"TEC01": 1.0}}, "trained on expected returns"),
        ({"holding": {}}, "Did you mean 'holdings'"),
    ],
)
def test_mistakes_are_refused(learned, settings, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.allocate(learned, **settings)


@pytest.fixture(params=["benchmarked", "tight turnover", "neutral", "plain", "own constraints"])
def explained(request, learned, amounts, neutral):
    """A Ξ and an allocation under it."""
    plain = {"window": 12, "max_weight": 0.4, **desk.SHORT}
    if request.param == "plain":
        own, settings = diffxi.fit(monthly(), **plain), {}
    elif request.param == "own constraints":
        own = diffxi.fit(monthly(), **plain).with_constraints(lambda x: [x[0] >= x[1] + 0.2])
        settings = {}
    elif request.param == "neutral":
        own, settings = neutral, {"holdings": {"A": 0.1, "B": -0.1}}
    else:
        tight = {"max_turnover": 0.2} if request.param == "tight turnover" else {}
        own, settings = learned, {"holdings": amounts, **tight}
    return own, diffxi.allocate(own, **settings)


def test_the_charges_add_up_to_each_estimate(explained):
    _, result = explained
    np.testing.assert_allclose(result.charges.sum(axis=1), result.estimate, rtol=0, atol=1e-9)
    assert result.estimate.abs().max() > 1e-3


def test_each_charge_is_the_slope_of_its_own_term(explained):
    """So the sum is no accident of one term taking up the rest."""
    learned, result = explained
    names, charges = learned.assets, result.charges.loc[learned.assets]
    active = (result.weights - (0 if result.benchmark is None else result.benchmark))[names]
    xi = result.xi[names]
    slope = xi * active / (xi @ active**2) ** 0.5
    np.testing.assert_allclose(charges["estimation"], slope, atol=1e-8)
    marginal_risk = learned.sigma @ active
    price = charges["risk"] @ marginal_risk / (marginal_risk @ marginal_risk)
    np.testing.assert_allclose(charges["risk"], price * marginal_risk, atol=1e-9)
    assert (price > 1e-6) == result.cap_binds
    assert np.ptp(charges["budget"]) < 1e-12
    bounded = result.held_by[names].str.contains("weight|restricted|no estimate")
    if learned.mandate.custom is None:
        assert charges["bounds"][~bounded].abs().max() < 1e-8
    if result.trades is not None:
        rates, trades = learned.mandate.cost_rates(names), result.trades[names]
        assert (charges["cost"].abs() <= rates + 1e-9).all()
        paid = np.sign(trades) * rates
        np.testing.assert_allclose(charges["cost"][trades != 0], paid[trades != 0], atol=1e-9)


def test_an_untraded_name_is_held_by_frictions_until_its_forecast_outgrows_them(learned, amounts):
    settings = {"holdings": amounts, "max_turnover": 0.2}
    result = diffxi.allocate(learned, **settings)
    still = result.trades.index[result.trades == 0]
    assert set(result.held_by[still]) == {"turnover limit"}
    frozen = replace(learned, model=None)
    frictions = result.charges["cost"] + result.charges["turnover"]
    name, widest = still[0], result.charges["turnover"].max()
    room = learned.mandate.cost_rates([name])[0] + widest - frictions[name]
    for share, moves in ((0.9, False), (1.1, True)):
        estimates = learned.next_estimate + share * room * (learned.xi.index == name)
        trade = diffxi.allocate(frozen, estimates=estimates, **settings).trades[name]
        assert (trade > 0) == moves


def test_a_binding_sector_limit_is_priced_and_named(learned):
    result = diffxi.allocate(learned, max_sector_active=0.001)
    sectors = desk.table("sectors")["sector"]
    exposure = result.weights.groupby(sectors).sum().add_prefix("sector ")
    np.testing.assert_allclose(result.limits["exposure"], exposure[result.limits.index])
    assert result.limits["price"].any()
    by_asset = result.limits["price"]["sector " + sectors[result.weights.index]]
    np.testing.assert_allclose(result.charges["exposures"], by_asset, atol=1e-12)
