"""Weights are never labelled with one period and computed from another's data."""

import numpy as np
import pytest

import diffxi
from diffxi import DiffxiError
from tests.support import BRIEF, monthly, remedies


def without_2010(forecasts):
    return forecasts[forecasts.index.year != 2010]


def test_allocate_refuses_forecasts_that_skip_the_next_period(learned_on_forecasts, forecasts):
    with pytest.raises(DiffxiError, match=r"2010-01|January 2010"):
        diffxi.allocate(learned_on_forecasts, monthly(), without_2010(forecasts))


def test_fit_stores_no_later_forecast_as_the_next_one(forecasts):
    learned = diffxi.fit(monthly(), without_2010(forecasts), **BRIEF)
    assert learned.next_estimate is None
    with pytest.raises(DiffxiError, match="estimate"):
        diffxi.allocate(learned)


def test_returns_that_end_before_training_did_are_refused(learned, warned):
    diffxi.allocate(learned, monthly().to_period("M").to_timestamp())
    assert not warned()
    found = remedies(diffxi.allocate, "for 2005-01.*2009-12-31", learned, monthly()[:60])["stale"]
    np.testing.assert_allclose(
        found.weights, diffxi.allocate(learned, monthly(), as_of="2005-01-20").weights
    )


@pytest.mark.parametrize("known", [1, 2, 3])
def test_a_short_history_is_not_taken_for_low_risk(learned_on_forecasts, forecasts, known, warned):
    returns, tempting = monthly(), forecasts[:121].copy()
    returns.iloc[:-known, 0] = np.nan
    tempting.iloc[-1, 0] = 0.05
    result = diffxi.allocate(learned_on_forecasts, returns, tempting, refresh_sigma=True)
    assert result.volatility > 0.02
    assert result.weights["A"] == 0
    assert "'A'" in warned()
