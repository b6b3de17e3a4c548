"""The charges that explain each weight, against the slopes of the terms that they stand for."""

from dataclasses import replace

import numpy as np
import pytest

import diffxi
from tests import desk
from tests.support import monthly


@pytest.fixture(scope="module")
def learned():
    return desk.trained()


@pytest.fixture(params=["benchmarked", "tight turnover", "neutral", "plain", "own constraints"])
def explained(request, learned, amounts):
    """A Ξ and an allocation under it."""
    plain = {"window": 12, "max_weight": 0.4, **desk.SHORT}
    if request.param == "plain":
        own, settings = diffxi.fit(monthly(), **plain), {}
    elif request.param == "own constraints":
        own = diffxi.fit(monthly(), **plain).with_constraints(lambda x: [x[0] >= x[1] + 0.2])
        settings = {}
    elif request.param == "neutral":
        own, settings = desk.neutral(), {"holdings": {"A": 0.1, "B": -0.1}}
    else:
        tight = {"max_turnover": 0.2} if request.param == "tight turnover" else {}
        own, settings = learned, {"holdings": amounts, **tight}
    if not own.xi.any():  # which would leave its charge untested
        own = replace(own, xi=own.xi + np.linspace(1e-6, 1e-5, len(own.xi)), model=None)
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
    assert xi.any()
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
        rates, trades = learned.mandate.spread.rates.on(names), result.trades[names]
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
    room = learned.mandate.spread.rates.on([name])[0] + widest - frictions[name]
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
