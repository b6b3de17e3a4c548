"""Trade lists in whole lots, against plain arithmetic."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffxi
from diffxi import DiffxiError
from diffxi.policy.lots import Market, whole_lots
from diffxi.problem.costs import Costs
from tests import desk
from tests.support import BRIEF

NAMES = desk.table("sectors").index
PRICES = pd.Series(np.linspace(7.13, 412.5, len(NAMES)).round(2), NAMES, name="price")


@pytest.fixture(scope="module")
def shares(amounts):
    return (amounts / 50 / PRICES).dropna().round().rename("shares")


@given(st.integers(0, 2**32 - 1))
def test_lots_are_paid_for_and_never_sell_more_than_is_held(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 30)
    lots, rates = 10 ** random.uniform(0, 4, count), random.uniform(0, 0.01, count)
    held = 1e6 * random.dirichlet(np.ones(count + 1))[1:]
    target = random.dirichlet(np.ones(count)) * np.r_[1, random.random(count - 1) > 0.3]
    trades, cash = 1e6 * target / target.sum() - held, 1e6 - held.sum()
    market = Market(lots, -held, np.full(count, np.inf), Costs(torch.tensor(rates), 0.01), 1e6)
    made = lots * whole_lots(trades, cash, market)
    assert made.sum() + rates @ abs(made) + 1e-5 * sum(abs(made) ** 1.5) <= cash + 1e-6
    assert (held + made >= -0.01).all()
    assert abs(made - trades).sum() <= 2 * lots.sum() + 1.03 * market.paid(trades).sum()


@pytest.mark.parametrize("lot_size", [None, 100])
def test_the_orders_are_whole_lots_that_the_cash_pays_for(shares, lot_size):
    result = diffxi.allocate(desk.trained(), holdings=shares, prices=PRICES, lot_size=lot_size)
    orders, value = result.table["trade_shares"], (shares * PRICES).sum()
    assert result.value == pytest.approx(value)
    assert orders.dtype == np.int64
    assert not (orders % (lot_size or 1)).any()
    assert (orders.add(shares, fill_value=0) >= 0).all()
    money = (orders * PRICES).dropna()
    left = -money.sum() - (money.abs() * desk.table("costs")["cost_bps"]).sum() / 1e4
    assert result.cash_left == pytest.approx(left, abs=1e-6)
    assert 0 <= left < 2 * (lot_size or 1) * PRICES.max()
    missed = (money / value - result.trades).abs().sum()
    assert missed < result.cost + (lot_size or 1) * PRICES.sum() / value


@pytest.mark.parametrize("lot_size", [1, 100])
def test_every_limit_that_rounding_breaks_is_reported(shares, lot_size):
    learned = desk.trained()
    result = diffxi.allocate(learned, holdings=shares, prices=PRICES, lot_size=lot_size)
    weights = (result.trade_shares.add(shares, fill_value=0) * PRICES).fillna(0) / result.value
    active = weights.sub(learned.benchmark, fill_value=0)
    by_sector = active.groupby(desk.table("sectors")["sector"]).sum()
    own = active[learned.assets]
    broken = {f"sector {name}": abs(x) > 0.03 + 1e-7 for name, x in by_sector.items()}
    broken["the risk"] = (own @ learned.sigma @ own) ** 0.5 > 0.03 / 12**0.5 + 1e-7
    broken["the turnover"] = (result.trade_shares * PRICES).abs().sum() > 0.6 * result.value + 0.1
    broken["the bounds of"] = weights.drop(learned.assets).any() or own.abs().max() > 0.1
    said = " ".join(result.broken_limits)
    assert {name: name in said for name in broken} == broken
    assert said or lot_size == 1
    assert all(each in result.warnings[-1] for each in result.broken_limits)


def test_a_neutral_book_is_rounded_to_the_nearest_and_says_what_is_left_over():
    prices = dict.fromkeys("ABCDEFGH", 37.0)
    result = diffxi.allocate(desk.neutral(), prices=prices, portfolio_value=1e5, lot_size=10)
    assert result.trade_shares.min() < 0
    assert (result.trade_shares - 1e5 * result.weights / 37).abs().max() <= 5
    assert ("net weight" in " ".join(result.broken_limits)) == bool(result.trade_shares.sum())


def test_a_name_that_has_left_needs_no_price(amounts):
    (gone,) = amounts.index.difference(desk.trained().assets)
    result = diffxi.allocate(desk.trained(), holdings=amounts, prices=PRICES.drop(gone))
    assert result.trade_shares[gone] == 0
    assert (result.trade_shares * PRICES).sum() < 0 <= result.cash_left
    assert f"{gone!r} have no price" in " ".join(result.warnings)


@pytest.mark.parametrize("bills", [{}, {"Bill": 91.5}], ids=["as money", "as shares"])
def test_money_is_no_shares_of_the_cash_asset(returns, bills):
    learned = diffxi.fit(returns.assign(Bill=0.002), risk_free="Bill", max_volatility=0.05, **BRIEF)
    prices = pd.Series(dict.fromkeys("ABCD", 37.0) | bills)
    result = diffxi.allocate(learned, holdings={"A": 1000.5, "Cash": 99_000}, prices=prices)
    assert result.trades["Bill"] < 0
    assert (result.trade_shares["Bill"] > 0) == bool(bills)
    money = (result.trade_shares * prices).dropna()
    costs = 0.001 * money[list("ABCD")].abs().sum()
    assert 0 <= result.cash_left == pytest.approx(99_000 - money.sum() - costs)


def test_the_command_writes_and_prints_the_shares(cli, shares):
    desk.trained().save("xi.json")
    shares.to_csv("held.csv")
    PRICES.to_csv("prices.csv")
    flags = "--holdings held.csv --prices prices.csv --lot-size 10 --out trades.csv"
    result = cli("allocate", "xi.json", *flags.split())
    orders = pd.read_csv("trades.csv", index_col="asset")["trade_shares"]
    assert f"{orders.max():+,}" in result.out
    assert f"there are {(orders != 0).sum()} orders" in result.out


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prices": PRICES}, "need --holdings"),
        ({"holdings": {"TEC01": 1234.5}, "lot_size": 10}, "Give --prices"),
        ({"holdings": {"TEC01": 1.0}, "prices": PRICES}, "Give --portfolio-value"),
        ({"holdings": {"TEC01": 1234.5}, "prices": PRICES[:12]}, "no price for"),
    ],
)
def test_what_is_missing_is_named(settings, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.allocate(desk.trained(), **settings)
