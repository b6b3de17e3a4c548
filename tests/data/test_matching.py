import numpy as np
import pandas as pd
import pytest

from diffxi import DiffxiError
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from diffxi.data.matching import by_name
from tests.support import monthly, remedies

RETURNS = monthly(periods=60)
FORECASTS = monthly(periods=61, seed=1) / 5


def aligned(forecasts, returns, shift):
    given = {"returns": returns, "estimates": forecasts, "shift_estimates": shift}
    panel = read_inputs(Settings.of(given)).panel
    return panel.frame(panel.forecasts).set_axis(returns.index), panel.forecasts[-1]


def test_a_month_matches_whichever_day_names_it_and_the_last_row_is_kept():
    first_days = FORECASTS.set_axis(FORECASTS.index - pd.offsets.MonthBegin())
    on_rows, upcoming = aligned(first_days[6:], RETURNS, shift=False)
    assert on_rows[:6].isna().all(axis=None)
    assert on_rows[6:].equals(FORECASTS[6:60])
    assert upcoming.tolist() == FORECASTS.iloc[60].tolist()


def test_forecasts_dated_when_made_are_shifted():
    on_rows, upcoming = aligned(FORECASTS[:60], RETURNS, shift=True)
    assert on_rows.iloc[1].tolist() == FORECASTS.iloc[0].tolist()
    assert upcoming.tolist() == FORECASTS.iloc[59].tolist()


def test_undated_forecasts_go_by_position():
    undated = [table.reset_index(drop=True) for table in (FORECASTS, RETURNS)]
    on_rows, upcoming = aligned(*undated, shift=False)
    assert on_rows.equals(undated[0][:60])
    assert upcoming.tolist() == FORECASTS.iloc[60].tolist()
    with pytest.raises(DiffxiError, match="50 undated forecasts for 60 returns"):
        aligned(undated[0][:50], undated[1], shift=False)


@pytest.mark.parametrize(
    ("forecasts", "cause"),
    [
        (FORECASTS.reset_index(drop=True), "forecasts have none"),
        (FORECASTS.resample("W").ffill(), "forecasts are the more frequent"),
    ],
)
def test_forecasts_that_cannot_be_matched_are_refused(forecasts, cause):
    with pytest.raises(DiffxiError, match=cause):
        aligned(forecasts, RETURNS, shift=False)


@pytest.mark.parametrize(
    "forecasts", [FORECASTS * 8, FORECASTS / 1000, FORECASTS / 5 + 0.06, FORECASTS / 5 + 0.09]
)
def test_forecasts_of_the_wrong_size_are_refused_until_their_unit_is_stated(forecasts):
    def read(**options):
        return read_inputs(
            Settings.of({"returns": RETURNS, "estimates": forecasts, **options})
        ).panel

    found = remedies(read, "another unit")
    assert ("year" in found) == (forecasts.abs().mean(axis=None) > 1e-3)
    if "year" in found:
        np.testing.assert_allclose(12 * found["year"].forecasts, found["units"].forecasts)
    np.testing.assert_allclose(read(estimates_kind="fractions").forecasts, forecasts)


def test_z_scores_are_not_taken_for_percent():
    scores = FORECASTS.sub(FORECASTS.mean(axis=1), axis=0).div(FORECASTS.std(axis=1), axis=0)
    with pytest.raises(DiffxiError, match=r"as z-scores do.*--estimates-kind scores"):
        aligned(scores, RETURNS, shift=False)


@pytest.mark.parametrize("days_before", [0, 4, 5, 6])
def test_a_weekly_forecast_is_for_the_week_that_it_falls_in(days_before):
    fridays = pd.date_range("2020-01-03", periods=60, freq="W-FRI")
    forecasts = FORECASTS[:60].set_axis(fridays - pd.Timedelta(days=days_before))
    on_rows, _ = aligned(forecasts, RETURNS.set_axis(fridays), shift=False)
    assert on_rows.equals(forecasts.set_axis(fridays))


def test_a_rate_on_cash_that_is_known_in_advance_is_no_leak():
    cash = 0.003 + RETURNS["A"] / 100
    on_rows, _ = aligned(FORECASTS[:60].assign(A=cash), RETURNS.assign(A=cash), shift=False)
    assert on_rows["A"].equals(cash)


def test_a_misspelt_name_is_refused_and_an_absent_one_is_a_gap():
    assert by_name(FORECASTS[list("CAB")], list("ABCD"), "x").iloc[0].tolist() == pytest.approx(
        [*FORECASTS.iloc[0, :3], np.nan], nan_ok=True
    )
    with pytest.raises(DiffxiError, match="lacks 'D' and it has the unknown 'd'"):
        by_name(FORECASTS.rename(columns={"D": "d"}), list("ABCD"), "x")
