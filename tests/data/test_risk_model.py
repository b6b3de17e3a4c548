"""A risk model's folder."""

import numpy as np
import pandas as pd
import pytest

from diffxi.data import read_risk_model
from diffxi.errors import DataError

DATES = pd.date_range("2020-01-31", periods=3, freq="ME", name="date")
ASSETS, FACTORS = pd.Index(["NA", "007", "C", "D"], name="asset"), pd.Index(["Size", "Value"])
LOADINGS = np.random.default_rng(0).normal(size=(3, 4, 2)).round(3)
COVARIANCE = np.array([[[4.0, 1], [1, 2]]]) * np.array([1, 2, 3])[:, None, None] / 1e4
SPECIFIC = np.arange(1, 13).reshape(3, 4) / 1e3


@pytest.fixture
def tables():
    def stacked(values, rows):
        return pd.DataFrame(
            values.reshape(-1, 2), pd.MultiIndex.from_product([DATES, rows]), FACTORS
        )

    return {
        "loadings": stacked(LOADINGS, ASSETS),
        "factor_covariance": stacked(COVARIANCE, FACTORS.rename("factor")),
        "specific_variance": pd.DataFrame(SPECIFIC.copy(), DATES, list(ASSETS)),
    }


def saved_in(folder, tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")
    return folder


@pytest.mark.parametrize("in_files", [True, False])
@pytest.mark.parametrize("fixed", [(), ("factor_covariance",), ("loadings",), "all"])
def test_each_table_is_fixed_or_by_date_and_matched_by_name(tables, tmp_path, fixed, in_files):
    tables["factor_covariance"] = (
        tables["factor_covariance"].iloc[::-1, ::-1].rename(columns=str.upper)
    )
    tables["specific_variance"] = tables["specific_variance"].iloc[:, ::-1]
    arrays = dict(zip(tables, (LOADINGS, COVARIANCE, SPECIFIC), strict=True))
    count = 1 if fixed == "all" else 3
    for name in tables if fixed == "all" else fixed:
        tables[name], arrays[name] = tables[name].loc[DATES[0]], arrays[name][[0] * count]
    if fixed == "all":
        tables["specific_variance"].name = None
    model = read_risk_model(saved_in(tmp_path, tables) if in_files else tables)
    assert (model.assets, model.factors) == (list(ASSETS), list(FACTORS))
    assert model.dates is None if fixed == "all" else list(model.dates) == list(DATES)
    for name, expected in arrays.items():
        np.testing.assert_allclose(getattr(model, name), expected)


def test_an_asset_is_covered_only_where_it_has_both(tables, caplog):
    tables["loadings"] = tables["loadings"].drop((DATES[0], "C"))
    tables["specific_variance"].loc[DATES[2], "D"] = np.nan
    model = read_risk_model(tables)
    for gaps in (np.isnan(model.specific_variance), np.isnan(model.loadings).all(axis=2)):
        assert [(t, model.assets[j]) for t, j in np.argwhere(gaps)] == [(0, "C"), (2, "D")]
    assert "'D'" in caplog.text


def test_a_row_for_each_exposure_and_for_each_pair_of_factors(tables, tmp_path):
    exposures = tables["loadings"].rename_axis(columns="factor").stack().rename("exposure")
    pairs = (
        tables["factor_covariance"]
        .rename_axis(["date", "factor_i"])
        .rename_axis(columns="factor_j")
    )
    triangle = pairs.stack().rename("covariance").drop([(d, "Value", "Size") for d in DATES])
    stacked = {"loadings": exposures.drop(exposures.index[3]), "factor_covariance": triangle}
    model = read_risk_model(saved_in(tmp_path, tables | stacked))
    expected = LOADINGS.copy()
    expected[0, 1, 1] = 0
    np.testing.assert_allclose(model.loadings, expected)
    np.testing.assert_allclose(model.factor_covariance, COVARIANCE)


def test_volatilities_in_a_file_of_another_name(tables, tmp_path):
    risks = np.sqrt(tables.pop("specific_variance")).rename_axis(columns="asset").stack()
    folder = saved_in(tmp_path, tables | {"idio": risks.rename("specific_risk")})
    read = ["risk-model.specific-variance=idio.csv", "risk-model.kind=volatilities"]
    for given in (0, 1):
        with pytest.raises(DataError, match=read[given]):
            read_risk_model(folder, read=read[:given])
    np.testing.assert_allclose(read_risk_model(folder, read=read).specific_variance, SPECIFIC)


def test_a_singular_covariance_survives_rounding(tables):
    tables["factor_covariance"] = pd.DataFrame([[1, 0.3334], [0.3334, 0.1111]], FACTORS, FACTORS)
    found = read_risk_model(tables).factor_covariance[0]
    np.testing.assert_allclose(found, tables["factor_covariance"], atol=2e-4)
    assert np.linalg.eigvalsh(found)[0] > -1e-15


def planted(table, row, column, value):
    table = table.copy()
    table.iloc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("loadings", lambda t: planted(t, 5, 1, np.nan), "'007'.*2020-02-29.*none on 'Value'"),
        ("loadings", lambda t: t.rename(columns={"Size": "Beta"}), "a column for 'Beta'"),
        ("factor_covariance", lambda t: planted(t, 2, 0, np.nan), "no number.*2020-02-29"),
        ("factor_covariance", lambda t: planted(t, 2, 1, 0), "not symmetric"),
        ("factor_covariance", lambda t: planted(t, 4, 0, 1e-6), "no covariance.*2020-03-31"),
        (
            "specific_variance",
            lambda t: t[1:],
            "has 2020-01-31, and .*specific_variance.csv has not",
        ),
        ("specific_variance", lambda t: -t, "never negative"),
        ("specific_variance", lambda t: t.add_prefix("x"), "no asset has both"),
        (
            "specific_variance",
            lambda t: t.rename_axis(columns="asset").stack().rename("specific_risk"),
            "volatilities",
        ),
    ],
)
def test_refusals(tables, tmp_path, name, change, cause):
    with pytest.raises(DataError, match=cause):
        read_risk_model(saved_in(tmp_path, tables | {name: change(tables[name])}))


def test_a_folder_that_lacks_a_table(tables, tmp_path):
    del tables["factor_covariance"]
    with pytest.raises(DataError, match="no 'factor_covariance'"):
        read_risk_model(saved_in(tmp_path, tables))
    with pytest.raises(DataError, match="no folder"):
        read_risk_model(tmp_path / "loadings.csv")


def test_a_real_model(real_data):
    folder = real_data / "panels/stocks431/risk_model"
    model = read_risk_model(folder)
    for name, labels in (("loadings", 2), ("factor_covariance", 2), ("specific_variance", 1)):
        expected = pd.read_csv(folder / f"{name}.csv").iloc[:, labels:].to_numpy()
        np.testing.assert_allclose(getattr(model, name).reshape(expected.shape), expected)
