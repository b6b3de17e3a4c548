import re
from dataclasses import replace

import numpy as np
import pytest

from diffxi import DiffxiError
from diffxi.data.gaps import without_gaps
from diffxi.data.panel import Panel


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
    panel, notice = without_gaps(Panel.of(returns), choice)
    assert panel.returns.shape == shape
    assert re.search(offer, notice)


def test_a_date_without_forecasts_stays_and_a_gap_in_them_counts(returns):
    forecasts = np.r_[np.full((12, 4), np.nan), returns[:109]]
    panel = replace(Panel.of(returns), forecasts=forecasts)
    assert without_gaps(panel)[1] is None
    forecasts[50, 0] = np.nan
    assert len(without_gaps(panel)[0]) == 119


def test_leaving_out_everything_is_refused(returns):
    returns.iloc[7] = np.nan
    with pytest.raises(DiffxiError, match="leaves nothing"):
        without_gaps(Panel.of(returns), "drop-assets")
