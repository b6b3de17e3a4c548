"""Limits on names and sizes, wherever weights come from."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.errors import InfeasibleError, InputError
from tests import desk
from tests.support import BRIEF, monthly

RETURNS = monthly("ABCDEFGHIJKL", periods=72)
LIMITS = {"max_names": 5, "min_position": 0.06, "min_trade": 0.03}
SETTINGS = BRIEF | {"window": 12, "cost_bps": 5, "cost_aversion": 1}
BOOKS = {
    "long": {"max_weight": 0.4},
    "neutral": {"budget": 0, "max_gross": 1.2, "max_volatility": 0.1},
    "benchmarked": {"benchmark": "equal", "max_tracking_error": 0.08},
}


def assert_within(weights, holdings, max_names, min_position, min_trade):
    held, traded = np.abs(np.asarray(weights)), np.abs(np.asarray(weights - holdings))
    assert np.count_nonzero(held, -1).max() <= max_names
    assert held[held > 0].min(initial=1) >= min_position - 1e-12
    assert traded[traded > 1e-14].min(initial=1) >= min_trade - 1e-12


@pytest.fixture(scope="module", params=BOOKS)
def walked(request):
    return diffxi.backtest(RETURNS, history=56, **SETTINGS, **BOOKS[request.param], **LIMITS)


@pytest.fixture(scope="module")
def sized():
    return diffxi.fit(RETURNS, **SETTINGS, **BOOKS["long"], **LIMITS)


def test_every_optimised_strategy_keeps_to_them_on_every_date(walked):
    optimised = walked.weights.keys() - {"equal_weight", "benchmark", "cash"}
    assert len(optimised) > 5
    for name in optimised:
        assert_within(walked.weights[name], walked.weights[name] - walked.trades(name), **LIMITS)
    assert (walked.refits["size_gap"] > 0).any()


def test_a_dates_terms_give_its_weights_after_saving_too(walked, tmp_path):
    walked.save(tmp_path)
    loaded = diffxi.load(tmp_path)
    assert loaded.mandate.max_names == 5
    for date in walked.returns.index[::5]:
        weights = diffxi.robust_weights(**loaded.terms(date))
        np.testing.assert_allclose(weights, walked.weights["learned"].loc[date], atol=1e-8)


def test_training_learns_without_them_and_the_export_keeps_them(sized, tmp_path):
    plain = diffxi.fit(RETURNS, **SETTINGS, **BOOKS["long"])
    pd.testing.assert_series_equal(sized.xi, plain.xi, check_exact=True)
    sized.save(tmp_path / "xi.json")
    holdings = pd.Series(0.25, list("ABCD")).reindex(RETURNS.columns, fill_value=0.0)
    stored = diffxi.allocate(tmp_path / "xi.json", holdings=holdings)
    assert_within(stored.weights, holdings, **LIMITS)
    pd.testing.assert_series_equal(
        stored.weights, diffxi.allocate(plain, holdings=holdings, **LIMITS).weights
    )
    own = sized.weights(sized.next_estimate, holdings=holdings)
    np.testing.assert_allclose(own, stored.weights, atol=1e-9)
    many = sized.weights(RETURNS[-6:] / 5)
    assert_within(many, many, **LIMITS)
    with pytest.raises(InputError, match="no convex problem"):
        diffxi.hand_over(sized, RETURNS.columns, whole_problem=True, holdings=holdings)


def test_the_gap_is_what_the_objective_gives_up_and_the_limit_is_named():
    learned = diffxi.fit(RETURNS, window=12, max_weight=0.4, max_variance=1.0, steps=0)
    free, few = diffxi.allocate(learned), diffxi.allocate(learned, max_names=3)

    def objective(result):
        return result.expected_return - np.sqrt(result.xi @ result.weights**2)

    assert free.size_gap is None
    assert few.size_gap == pytest.approx(objective(free) - objective(few), abs=1e-12)
    assert set(few.held_by[(few.weights == 0) & (free.weights > 1e-6)]) == {"name limit"}
    loose = diffxi.allocate(learned, max_names=12)
    np.testing.assert_allclose(loose.weights, free.weights, atol=1e-10)
    assert loose.size_gap == 0


def test_cash_is_no_name_and_may_be_any_size():
    returns = RETURNS.assign(Bill=0.002)
    learned = diffxi.fit(returns, risk_free="Bill", max_volatility=0.06, **SETTINGS)
    weights = diffxi.allocate(learned, max_names=1).weights
    assert (np.count_nonzero(weights.drop("Bill")), weights["Bill"] > 0) == (1, True)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"max_names": 2}, "--max-names 2, the maximum weights and the budget"),
        ({"min_position": 0.45}, "--min-position 0.45"),
        ({"max_names": 3, "max_variance": "tight"}, "risk cap together with the limits on names"),
    ],
)
def test_a_conflict_is_named_and_is_not_said_to_be_proven(sized, limits, cause):
    if "max_variance" in limits:
        least = diffxi.layer.minimum_variance(sized.sigma, max_weight=0.4).numpy()
        limits = limits | {"max_variance": 1.001 * least @ sized.sigma.to_numpy() @ least}
    with pytest.raises(InfeasibleError, match=f"No portfolio was found.*{cause}"):
        diffxi.allocate(sized, **limits)


def test_dust_that_must_be_closed_is_closed_and_reported(sized):
    holdings = dict.fromkeys("ABCDE", 0.19) | dict.fromkeys("FGHIJ", 0.01)
    result = diffxi.allocate(sized, holdings=holdings)
    assert np.count_nonzero(result.weights) <= 5
    assert "below the minimum of 3%" in " ".join(result.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_whole_lots_keep_to_them(sized, seed):
    rng = np.random.default_rng(seed)
    prices = pd.Series(rng.uniform(20, 90, 12).round(2), RETURNS.columns)
    shares = pd.Series(rng.integers(2000, 5000, 12), RETURNS.columns)
    value = float(shares @ prices)
    book = {"holdings": shares * prices / value, "portfolio_value": value}
    result = diffxi.allocate(sized, prices=prices, lot_size=100, min_trade=0.01, **book)
    after = shares + result.trade_shares
    assert_within(after * prices / value, book["holdings"], 5, 0.06, 0.01)
    assert not (result.trade_shares[after != 0] % 100).any()
    assert result.cash_left >= 0


def test_they_hold_on_a_desk_beside_all_its_other_limits():
    limits = {"max_names": 14, "min_position": 0.02, "max_tracking_error": 0.06}
    limits |= {"max_active_weight": 0.2, "max_sector_active": 0.1}
    result = diffxi.allocate(desk.trained(), holdings=desk.folder() / "holdings.csv", **limits)
    assert_within(result.weights, result.holdings, 14, 0.02, 0)
    assert (
        result.limits["exposure"]
        .between(result.limits["min"] - 1e-9, result.limits["max"] + 1e-9)
        .all()
    )
    assert result.volatility**2 <= result.max_variance * (1 + 1e-9)


def test_they_hold_under_constraints_written_in_python():
    learned = diffxi.fit(RETURNS[list("ABCDEF")], window=12, steps=0, max_variance=1.0)
    result = diffxi.allocate(learned, max_names=2, constraints=lambda x: [x[0] >= 0.3])
    assert (np.count_nonzero(result.weights), result.weights["A"] > 0.3 - 1e-7) == (2, True)
