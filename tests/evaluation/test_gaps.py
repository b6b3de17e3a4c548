"""Holidays, late listings, delistings and missing forecasts are ordinary data."""

import re

import numpy as np
import pandas as pd
import pytest

import diffxi
from tests.support import BRIEF, monthly

WALK = BRIEF | {"history": 60, "refit_every": 60}
HOLIDAYS = [30, 90, 116]


def daily(seed=0):
    return (monthly(seed=seed) / 4).set_axis(pd.bdate_range("2020-01-01", periods=120, name="date"))


def with_holidays(table):
    blanked = table.copy()
    blanked.iloc[HOLIDAYS] = np.nan
    return blanked


def held_out_equal_weight(cli, returns, cost_bps):
    returns.to_csv("returns.csv")
    flags = f"--window 12 --candidate identity --cross-check never --cost-bps {cost_bps}"
    result = cli("train", "returns.csv", *flags.split())
    assert result.code == 0, result.err
    dates = int(re.search(r"(\d+) held-out dates", result.out)[1])
    return float(re.search(r"Equal weight +(\S+)", result.out)[1]), dates


def test_held_out_figures_count_the_losses_of_delisted_stocks(cli):
    returns = monthly("ABCDEF")
    returns.iloc[105, 0] = returns.iloc[110, 1] = -0.8
    returns.iloc[106:, 0] = returns.iloc[111:, 1] = np.nan
    shown, dates = held_out_equal_weight(cli, returns, cost_bps=0)
    # A stock that was listed last month is bought, and earns nothing if it then has no return.
    bought = returns.shift().notna()
    earned = returns.fillna(0).where(bought).mean(axis=1)
    assert shown == pytest.approx(1200 * earned[-dates:].mean(), abs=0.01)


def test_held_out_figures_are_net_of_costs(cli, returns):
    free, dear = (held_out_equal_weight(cli, returns, cost)[0] for cost in (0, 200))
    assert dear < free - 0.1


def test_blank_holidays_change_no_backtest_of_shifted_forecasts():
    returns, forecasts = with_holidays(daily()), with_holidays(daily(seed=1) / 5)
    blank = diffxi.backtest(returns, forecasts, shift_estimates=True, **WALK)
    plain = diffxi.backtest(returns.dropna(), forecasts.dropna(), shift_estimates=True, **WALK)
    pd.testing.assert_frame_equal(blank.returns, plain.returns)


def test_blank_holidays_change_no_allocation():
    returns = with_holidays(daily())
    learned = diffxi.fit(returns, window=12, **BRIEF)
    blank, plain = (diffxi.allocate(learned, each) for each in (returns, returns.dropna()))
    pd.testing.assert_series_equal(blank.weights, plain.weights)
    np.testing.assert_allclose(blank.estimate, returns.dropna()[-12:].mean())


@pytest.mark.parametrize("form", ["blank column", "no column"])
def test_a_name_that_never_has_a_forecast_is_not_bought(returns, forecasts, warned, form):
    given = forecasts.assign(D=np.nan) if form == "blank column" else forecasts.drop(columns="D")
    result = diffxi.backtest(returns, given[:120], **WALK)
    assert not result.weights["learned"].reindex(columns=["D"], fill_value=0).to_numpy().any()
    np.testing.assert_allclose(result.weights["learned"].sum(axis=1), 1)
    assert "'D'" in warned()


def test_too_few_listed_assets_leave_the_rest_in_cash():
    returns = monthly("ABCDE")
    returns.iloc[80, 2] = np.nan
    result = diffxi.backtest(returns, max_weight=0.22, window=12, **WALK)
    invested = result.weights["learned"].sum(axis=1)
    short = returns.index[81]
    assert invested[short] == pytest.approx(0.88)
    np.testing.assert_allclose(invested.drop(short), 1)
    assert result.weights["learned"].max(axis=None) <= 0.22 + 1e-9
    assert any("cash" in warning and re.search(r"\b1\b", warning) for warning in result.warnings)


def test_a_floor_on_an_asset_not_yet_listed_is_dropped_with_a_warning(returns, warned):
    returns.iloc[:70, 0] = np.nan
    result = diffxi.backtest(returns, min_weight={"A": 0.1}, window=12, **WALK)
    held = result.weights["learned"]["A"]
    assert held.iloc[0] == 0
    assert held.iloc[-1] >= 0.1 - 1e-9
    assert any("'A'" in line and "min" in line for line in warned().splitlines())
