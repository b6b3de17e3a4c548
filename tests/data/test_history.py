import re

import numpy as np
import pytest

from diffxi import DiffxiError
from diffxi.data.history import History


@pytest.mark.parametrize(
    ("gap", "choice", "shape", "offer"),
    [
        (60, "auto", (120, 3), "Left out 'C'.* 60 of 120 dates.*--missing drop-dates"),
        (5, "auto", (115, 4), "Left out 5 of 120 dates.*2000-05-31.*'C'.*--missing drop-assets"),
        (60, "drop-dates", (60, 4), "drop-assets"),
        (5, "drop-assets", (120, 3), "drop-dates"),
    ],
)
def test_what_is_left_out_is_said_with_the_other_choice(returns, gap, choice, shape, offer):
    returns.iloc[:gap, 2] = np.nan
    history, notice = History(returns).complete(choice)
    assert history.returns.shape == shape
    assert re.search(offer, notice)


def test_a_date_without_forecasts_stays_and_a_gap_in_them_counts(returns):
    forecasts = returns.shift(12)
    assert History(returns, forecasts).complete("auto")[1] is None
    forecasts.iloc[50, 0] = np.nan
    assert len(History(returns, forecasts).complete("auto")[0].returns) == 119


def test_leaving_out_everything_is_refused(returns):
    returns.iloc[7] = np.nan
    with pytest.raises(DiffxiError, match="leaves nothing"):
        History(returns).complete("drop-assets")


def test_the_default_keeps_trials_and_not_only_values(returns):
    returns.iloc[:50, :2] = np.nan
    assert History(returns).complete("auto")[0].returns.shape == (70, 4)
    assert History(returns).complete("auto", warm_up=68)[0].returns.shape == (120, 2)
