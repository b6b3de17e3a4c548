"""Estimates in other units than training's are converted, refused or flagged, on every way in."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from tests.support import BRIEF, monthly


def test_the_unit_that_training_inferred_is_used_again(tmp_path):
    dates = monthly(periods=121).index
    scores = pd.DataFrame(np.random.default_rng(0).normal(size=(121, 4)), dates, list("ABCD"))
    scores.to_csv(tmp_path / "training.csv")
    (0.3 * scores[-1:]).to_csv(tmp_path / "today.csv")
    diffxi.fit(monthly(), tmp_path / "training.csv", out=tmp_path / "run", **BRIEF)
    trained = diffxi.allocate(tmp_path / "run")
    today = diffxi.allocate(tmp_path / "run", estimates=tmp_path / "today.csv")
    np.testing.assert_allclose(today.estimate, 0.3 * trained.estimate)


@pytest.mark.parametrize("factor", [100, 252])
@pytest.mark.parametrize("rows", [-1, slice(-3, None)], ids=["one estimate", "a table"])
def test_weights_flags_an_estimate_in_other_units(learned, warned, factor, rows):
    mu = monthly().rolling(12).mean().iloc[rows]
    learned.weights(mu)
    assert not warned()
    learned.weights(factor * mu)
    assert "units" in warned()


def test_the_estimator_refuses_prices():
    prices = 50 * (1 + monthly()).cumprod()
    with pytest.raises(DiffxiError, match="prices"):
        diffxi.RobustPortfolio(settings=BRIEF).fit(prices)


def test_the_estimator_refuses_percent():
    with pytest.raises(DiffxiError, match="percent"):
        diffxi.RobustPortfolio(settings=BRIEF).fit(100 * monthly().abs())


def test_a_year_given_for_undated_months_does_not_relabel_dated_days(tmp_path):
    months = monthly()
    months.to_csv(tmp_path / "months.csv", index=False)
    (months / 4).set_axis(pd.bdate_range("2020-01-01", periods=120)).to_csv(tmp_path / "days.csv")
    learned = diffxi.fit(tmp_path / "months.csv", periods_per_year=12, window=12, **BRIEF)
    with pytest.raises(DiffxiError, match="12 periods a year"):
        diffxi.allocate(learned, tmp_path / "days.csv")


def test_a_yearly_cap_on_intraday_returns_is_refused_for_its_true_cause():
    returns = (monthly() / 30).set_axis(pd.date_range("2024-01-02 09:30", periods=120, freq="min"))
    with pytest.raises(DiffxiError, match="--periods-per-year") as refusal:
        diffxi.fit(returns, max_volatility=0.2, **BRIEF)
    assert "no dates" not in str(refusal.value)
