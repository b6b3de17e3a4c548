"""Trade lists, against cvxpy and plain arithmetic."""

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
def result(learned, amounts):
    return diffxi.allocate(learned, holdings=amounts)


def by_cvxpy(learned, amounts, restricted=(), max_turnover=0.6):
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
    limits.append(
        cp.quad_form(active, cp.psd_wrap(1e4 * sigma)) <= 1e4 * 0.03**2 / 12 / learned.risk_scale
    )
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


def test_cash_is_held_in_the_mandate_s_cash_asset(returns, caplog):
    returns["Bills"], forecasts = np.linspace(0.002, 0.0021, 120), monthly(periods=121, seed=1) / 5
    learned = diffxi.fit(returns, forecasts, risk_free="Bills", max_volatility=0.08, **BRIEF)
    result = diffxi.allocate(learned, returns, forecasts, holdings={"A": 3e5, "Cash": 7e5})
    assert result.holdings["Bills"] == 0.7
    assert result.cost == pytest.approx(0.001 * result.trades.drop("Bills").abs().sum())
    assert "Bills" not in caplog.text


def test_a_name_that_has_left_is_sold_within_the_turnover_limit(learned, amounts, caplog):
    (gone,) = amounts.index.difference(learned.assets)
    result = diffxi.allocate(learned, holdings=amounts, max_turnover=0.2)
    assert result.table.loc[gone, ["weight", "held_by"]].tolist() == [0, "left the universe"]
    assert result.trades[gone] == pytest.approx(-amounts[gone] / amounts.sum())
    assert result.turnover == pytest.approx(0.2)
    assert repr(gone) in caplog.text


def test_a_short_position_in_a_delisted_name_is_bought_back(caplog):
    result = diffxi.allocate(desk.neutral(), holdings={"A": 0.2, "B": -0.05, "Gone": -0.15})
    assert result.trades["Gone"] == 0.15
    assert result.weights.sum() == pytest.approx(0, abs=1e-9)
    assert result.cost == pytest.approx(0.001 * result.trades.abs().sum())
    assert "'Gone'" in caplog.text


def test_a_turnover_limit_that_cannot_hold_gives_way_with_a_warning(learned, amounts, caplog):
    result = diffxi.allocate(learned, holdings=amounts, max_turnover=0.001)
    assert "above the limit of 0.1%" in caplog.text
    assert result.volatility**2 <= result.max_variance * (1 + 1e-8)
    caplog.clear()
    diffxi.allocate(learned, holdings=amounts, max_turnover=result.turnover * 0.999)
    assert "above the limit" in caplog.text


@pytest.mark.parametrize("holdings", [{"Cash": 1e6}, {}])
def test_a_book_of_cash_alone_is_a_first_purchase(learned, holdings, caplog):
    assert diffxi.allocate(learned, holdings=holdings).turnover == pytest.approx(1)
    assert "first purchase" in caplog.text


def test_without_holdings_it_says_that_costs_are_off(learned, caplog):
    assert diffxi.allocate(learned).trades is None
    assert "No --holdings" in caplog.text


def test_a_restricted_list_is_sold(learned, amounts, tmp_path):
    name = learned.benchmark.idxmin()
    (tmp_path / "restricted.csv").write_text(f"asset\n{name}\nNEVER\n")
    expected = by_cvxpy(learned, amounts, restricted=[name])
    for override in (
        {"bounds": tmp_path / "restricted.csv"},
        {"max_weight": {name: 0}},
        {"bounds": [name, "X", "Y"]},
    ):
        result = diffxi.allocate(learned, holdings=amounts, **override)
        np.testing.assert_allclose(result.weights[expected.index], expected, atol=2e-5)
        assert result.held_by[name] == "restricted"


def test_a_restriction_prevails_over_the_active_limit_for_that_name_alone(learned, caplog):
    name = learned.benchmark.idxmax()
    reach = 0.9 * learned.benchmark[name]
    loose = {"max_tracking_error": 0.1, "max_active_weight": reach}
    result = diffxi.allocate(learned, max_weight={name: 0}, **loose)
    assert result.weights[name] == 0
    assert (result.weights - result.benchmark).drop(name).abs().max() <= reach + 1e-9
    assert f"{name!r} keep them further" in caplog.text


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
        ({"holdings": {"X": 0.5, "Y": 0.5}}, "none is among the assets"),
        ({"bounds": ["tec 01"]}, "'tec 01' must be spelled as in the returns: 'TEC01'"),
        ({"holding": {}}, "Did you mean 'holdings'"),
    ],
)
def test_mistakes_are_refused(learned, settings, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.allocate(learned, **settings)
