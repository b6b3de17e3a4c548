import numpy as np
import pandas as pd
import pytest

from diffxi import DiffxiError, read_returns
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from tests.support import monthly, remedies

RETURNS = monthly(periods=60).reset_index(drop=True)
FORECASTS = monthly(periods=61, seed=1).reset_index(drop=True) / 5


def panel(returns, estimates):
    return read_inputs(Settings.of({"returns": returns, "estimates": estimates})).panel


@pytest.mark.parametrize("form", ["frame", "array", "csv", "numbered csv", "headless csv"])
@pytest.mark.parametrize(("no_return", "no_forecast"), [(0, 1), (0, 12), (1, 0), (2, 5)])
def test_empty_first_rows_never_shift_undated_forecasts(form, no_return, no_forecast, tmp_path):
    def given(table, empty, name):
        table = table.where(pd.Series(table.index >= empty), axis=0)
        table.to_csv(tmp_path / name, index=form == "numbered csv", header=form != "headless csv")
        return {"frame": table, "array": table.to_numpy()}.get(form, tmp_path / name)

    found = panel(given(RETURNS, no_return, "r.csv"), given(FORECASTS, no_forecast, "f.csv"))
    trials, first = ~np.isnan(found.forecasts[:-1]).any(axis=1), max(no_return, no_forecast)
    np.testing.assert_allclose(found.returns[trials], RETURNS[first:])
    np.testing.assert_allclose(found.forecasts[:-1][trials], FORECASTS[first:60])
    np.testing.assert_allclose(found.forecasts[-1], FORECASTS.iloc[60])


def test_undated_rows_of_doubtful_position_are_refused(tmp_path):
    prices = 100 * (1 + RETURNS).cumprod()
    FORECASTS.drop(30).reindex(range(61)).to_csv(tmp_path / "f.csv", index=False)
    for returns, forecasts in ((prices, FORECASTS[:60]), (RETURNS, tmp_path / "f.csv")):
        with pytest.raises(DiffxiError, match="cannot be matched by position"):
            panel(returns, forecasts)
    np.testing.assert_allclose(
        panel(read_returns(prices), FORECASTS[:59]).forecasts[:-1], FORECASTS[:59]
    )


def test_forecasts_for_other_dates_are_refused(returns):
    with pytest.raises(DiffxiError, match="No forecast applies"):
        panel(returns, returns.shift(200, freq="ME"))


def test_features_beside_shifted_forecasts_need_their_own_dating(returns, caplog):
    errors = monthly(seed=2).abs() + 0.01
    errors.iloc[5, 1] = 0
    given = {"returns": returns, "estimates": monthly(seed=1) / 5, "shift_estimates": True}
    found = remedies(
        lambda **x: read_inputs(Settings.of(x)).panel, "may be too", features=errors, **given
    )
    made, before = (found[f"features.dated={x}"].features["feature"] for x in ("made", "before"))
    np.testing.assert_array_equal(made[1:], before[:-1])
    assert "positive but for 1 values, of 'B'" in caplog.text
