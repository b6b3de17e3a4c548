"""A limit on each trade, against cvxpy, and what gives way to it or before it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from tests.support import BRIEF, monthly

NAMES = list("ABCDEF")
RETURNS = monthly(NAMES, 60)
VOLUMES = pd.Series([2e7, 4e7, 6e7, 8e7, 1e8, 2e8], NAMES)
FUND = {"fund_size": 1e8, "volumes": VOLUMES, "max_participation": 0.05}
BOOK = {"window": 12, "max_volatility": 0.3, "cost_aversion": 0.1} | BRIEF
REACH, EVEN = 0.05 * VOLUMES / 1e8, pd.Series(1 / 6, NAMES)


@pytest.fixture(scope="module")
def learned():
    fitted = diffxi.fit(RETURNS, max_weight=0.4, **FUND, **BOOK)
    return replace(fitted, xi=0 * fitted.xi + 1e-5, model=None)  # so that it wants to trade


def solved_elsewhere(learned, holdings):
    terms = diffxi.hand_over(learned, NAMES[::-1], whole_problem=True, holdings=holdings)
    x = cp.Variable(6)
    gain = learned.next_estimate.to_numpy()[::-1] @ x - terms.penalty(x)
    cp.Problem(cp.Maximize(100 * gain), terms.constraints(x)).solve("CLARABEL")
    return x.value[::-1]


def test_the_weights_are_cvxpy_s_with_the_limit_written_by_hand(learned):
    result, x = diffxi.allocate(learned, holdings=EVEN), cp.Variable(6)
    traded = cp.abs(x - EVEN.to_numpy())
    impact = RETURNS[-24:].std() / 21**0.5 * np.sqrt(1e8 / VOLUMES)
    gain = learned.next_estimate.to_numpy() @ x - cp.norm(cp.multiply(learned.xi**0.5, x))
    gain -= 0.1 * (1e-3 * cp.sum(traded) + impact.to_numpy() @ traded**1.5)
    limits = [cp.sum(x) == 1, x >= 0, x <= 0.4, traded <= REACH.to_numpy()]
    limits.append(cp.quad_form(x, learned.sigma.to_numpy()) <= learned.max_variance)
    cp.Problem(cp.Maximize(100 * gain), limits).solve("CLARABEL")
    np.testing.assert_allclose(result.weights, x.value, atol=1e-5)
    at_limit = result.volume_traded > 0.05 - 1e-9
    assert at_limit.sum() >= 3
    assert result.volume_traded.max() < 0.05 + 1e-9
    assert set(result.held_by[at_limit]) == {"participation limit"}
    assert "participation" not in " ".join(result.warnings)


@pytest.mark.parametrize(
    "holdings",
    [EVEN, 0 * EVEN, pd.Series([0.75, *[0.05] * 5], NAMES), EVEN / 2],
    ids=["within it", "first purchase", "far above a bound", "half in cash"],
)
def test_allocate_weights_and_hand_over_agree(learned, holdings, tmp_path):
    learned.save(tmp_path / "xi.json")
    right = diffxi.allocate(tmp_path / "xi.json", holdings=holdings).weights
    assert right.sum() == pytest.approx(1)
    ours = learned.weights(learned.next_estimate, holdings=holdings)
    np.testing.assert_allclose(ours, right, atol=1e-8)
    np.testing.assert_allclose(solved_elsewhere(learned, holdings), right, atol=1e-5)


def test_it_gives_way_to_the_budget_evenly_and_by_little_more_than_it_must(learned):
    result = diffxi.allocate(learned, holdings=EVEN / 2)
    least = 0.5 * 1e8 / VOLUMES.sum()  # if every asset takes the same share of its volume
    assert least <= result.volume_traded.max() < 1.011 * least
    assert "above the participation limit of 5%, since smaller" in " ".join(result.warnings)


@pytest.mark.parametrize("limit", [{"max_names": 3}, {"min_position": 0.3}])
@pytest.mark.parametrize("holdings", [EVEN, 0 * EVEN], ids=["invested", "first purchase"])
def test_it_gives_way_to_the_limits_on_names_and_sizes(learned, limit, holdings):
    result = diffxi.allocate(learned, holdings=holdings, **limit)
    assert (result.weights > 0).sum() == 3
    assert result.weights.sum() == pytest.approx(1)
    least = (1 - holdings[3:].sum()) * 1e8 / VOLUMES[3:].sum()  # buying the three most liquid
    assert least <= result.volume_traded[result.trades > 0].max() < 3 * least
    assert "above the participation limit of 5%" in " ".join(result.warnings)


def test_a_backtest_that_starts_from_cash_keeps_to_the_names_and_then_to_the_limit():
    walk = diffxi.backtest(RETURNS, history=48, max_names=3, **FUND, **BOOK)
    weights, trades = walk.weights["learned"], walk.trades("learned")
    assert ((weights > 0).sum(axis=1) <= 3).all()
    assert (trades[1:].abs() <= REACH + 1e-9).all(axis=None)
    assert "participation limit gave way" in " ".join(walk.warnings)
    stated = diffxi.solve(**walk.terms(weights.index[0]))
    np.testing.assert_allclose(stated.weights, weights.iloc[0], atol=1e-7)


def test_orders_keep_to_it_at_the_value_that_the_book_has_today(learned):
    result = diffxi.allocate(learned, holdings=EVEN, portfolio_value=1.4e8)
    assert (1.4e8 * result.trades.abs() / VOLUMES).max() == pytest.approx(0.05)
    assert result.volume_traded.max() == pytest.approx(0.05)


def test_it_gives_way_to_a_bound_for_that_asset_alone(learned):
    result = diffxi.allocate(learned, holdings=pd.Series([0.45, *[0.11] * 5], NAMES))
    assert result.weights["A"] == pytest.approx(0.4)
    assert result.held_by["A"] == "max weight"
    assert result.volume_traded.drop("A").max() < 0.05 + 1e-9
    assert "The trades in 'A' are up to 25.0%" in " ".join(result.warnings)


def test_it_gives_way_to_the_cap(learned):
    cap = 0.8 * float(EVEN @ learned.sigma @ EVEN)
    result = diffxi.allocate(learned, holdings=EVEN, max_participation=0.001, max_variance=cap)
    assert result.volatility**2 <= cap * (1 + 1e-9)
    assert not result.cap_relaxed
    assert "participation limit of 0.1%" in " ".join(result.warnings)


def test_a_name_that_has_left_is_sold_out_and_the_result_says_so(learned):
    holdings = {"Z": 0.1} | (0.9 * EVEN).to_dict()
    result = diffxi.allocate(learned, holdings=holdings)
    assert result.weights["Z"] == 0
    assert result.volume_traded.drop("Z").max() < 0.05 + 1e-9
    assert "The trades in 'Z'" in " ".join(result.warnings)
    assert "must be sold out" in " ".join(result.warnings)


def test_whole_lots_keep_to_it(learned):
    prices = pd.Series([37.0, 911, 52, 4999, 18, 230], NAMES)
    given = {"holdings": EVEN, "prices": prices, "portfolio_value": 1e8, "lot_size": 100}
    result = diffxi.allocate(learned, **given)
    assert (result.trade_shares.abs() * prices <= 0.05 * VOLUMES + 0.01).all()


def test_limits_that_contradict_each_other_are_blamed_and_not_this_one(learned):
    with pytest.raises(DiffxiError, match=r"maximum weights of 6 assets sum to 0\.6"):
        diffxi.allocate(learned, holdings=EVEN, max_weight=0.1)


def test_a_backtest_keeps_to_each_date_s_volumes_and_counts_where_it_could_not(tmp_path):
    returns = RETURNS.copy()
    returns.loc["2004-07":, "F"] = np.nan
    noise = np.random.default_rng(0).lognormal(0, 0.2, returns.shape)
    volumes = (1 + returns.fillna(0)).cumprod().shift(fill_value=1) * VOLUMES * noise
    given = FUND | BOOK | {"volumes": volumes, "benchmark": "equal", "max_volatility": None}
    diffxi.backtest(returns, max_tracking_error=0.1, history=48, **given).save(tmp_path)
    walk = diffxi.load(tmp_path)
    for name in ("learned", "markowitz", "plain"):
        shares = walk.trades(name).abs() * 1e8 / volumes[48:]
        assert (shares > 0.05 - 1e-9).any(axis=1).mean() > 0.5 or name == "learned"
        assert (shares > 0.05 + 1e-7).any(axis=1).equals(walk.relaxed[name])
    assert walk.relaxed.any(axis=1).tolist() == list(walk.returns.index == "2004-08-31")
    assert "On 1 of 12 dates the participation limit gave way" in " ".join(walk.warnings)
    for date, weights in walk.weights["learned"].iterrows():
        np.testing.assert_allclose(diffxi.robust_weights(**walk.terms(date)), weights, atol=1e-7)


def test_a_limit_that_never_binds_changes_nothing():
    small = FUND | BOOK | {"fund_size": 1e6, "history": 48}
    free, limited = (
        diffxi.backtest(RETURNS, **small | {"max_participation": each}) for each in (None, 1)
    )
    np.testing.assert_allclose(limited.returns, free.returns, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"max_participation": 0.1}, "--max-participation needs --fund-size"),
        (FUND | {"max_participation": 10}, "For 10%, give 0.1"),
        ({"trials": "simulated", "max_participation": 0.1}, "needs --trials historical"),
    ],
)
def test_a_bad_setting_is_explained(given, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.fit(RETURNS, **given)


def test_an_export_without_volumes_needs_them_too():
    with pytest.raises(DiffxiError, match="--max-participation needs --fund-size"):
        diffxi.allocate(diffxi.fit(RETURNS, **BOOK), holdings=EVEN, max_participation=0.1)
