"""Forecasts and covariance matrices."""

import numpy as np
import pandas as pd
import pytest

from diffxi.data import read_estimates, read_matrix
from diffxi.errors import DataError, InputError


def test_smooth_positive_forecasts_are_not_prices(monthly, saved):
    monthly.returns = monthly.prices[1:] / 100_000
    monthly.check(read_estimates(saved(monthly.returns.to_csv())))


def test_forecasts_near_one_are_percent_not_gross(monthly, caplog):
    percent = 1 + monthly.returns
    np.testing.assert_allclose(read_estimates(percent), percent / 100)
    assert "--estimates-kind fractions" in caplog.text
    np.testing.assert_allclose(read_estimates(percent, kind="fractions"), percent)


def test_prices_are_refused(monthly):
    with pytest.raises(DataError, match="look like prices"):
        read_estimates(monthly.prices)
    with pytest.raises(InputError, match="--estimates-kind"):
        read_estimates(monthly.prices, kind="prices")


@pytest.mark.parametrize("names", [["A", "B", "C"], ["NA", "007", "=1+1"], ["101", "102", "103"]])
def test_one_forecast_for_each_asset_is_one_row(saved, names):
    forecasts = pd.Series([0.01, -0.02, 0.015], names)
    named = forecasts.rename("forecast").rename_axis("ticker")
    texts = [
        forecasts.to_csv(),
        named.to_csv(),
        named.map("{:.1%}".format).to_csv(),
        named.to_frame().assign(vol=0.2).to_csv(),
        forecasts.to_frame().T.to_csv(index=False),
    ]
    for source in [forecasts, named.to_frame(), *texts]:
        read = read_estimates(saved(source) if isinstance(source, str) else source)
        assert list(read.columns) == names
        np.testing.assert_allclose(read, [forecasts])


MATRICES = {
    "plain": lambda c: c.to_csv(),
    "decimal commas": lambda c: c.to_csv(sep=";", decimal=","),
    "names above only": lambda c: c.to_csv(index=False),
    "title and note": lambda c: f"Covariance\n\n{c.to_csv(index_label='asset')}\nSource: us\n",
    "columns in another order": lambda c: c.iloc[:, ::-1].to_csv(),
    "parquet": lambda c: c.to_parquet(),
}


@pytest.mark.parametrize("form", MATRICES)
def test_matrix(make_market, saved, form):
    covariance = make_market(names=["NA", "007", "<b>", "Food"]).returns.cov()
    pd.testing.assert_frame_equal(read_matrix(saved(MATRICES[form](covariance))), covariance)


BROKEN = {
    "not square": lambda c: c[:3].to_csv(),
    "'Rail', 'Road' names a row or a column": lambda c: c.rename({"Rail": "Road"}).to_csv(),
    "no finite number": lambda c: c.where(np.tri(4, dtype=bool)).to_csv(),
    "no names": lambda c: c.to_csv(index=False, header=False),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_broken_matrices_are_refused(monthly, saved, cause):
    with pytest.raises(DataError, match=cause):
        read_matrix(saved(BROKEN[cause](monthly.returns.cov())))
