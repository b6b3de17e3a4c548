"""The made-up desk."""

import numpy as np
import pandas as pd
import pytest

from diffxi import data
from diffxi.data.example import example_desk
from diffxi.errors import InputError


def written(desk, folder):
    for name, table in desk.tables.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (table.to_parquet if name.endswith(".parquet") else table.to_csv)(folder / name)
    return folder


def test_every_file_is_read_back_without_a_warning(tmp_path, caplog):
    desk = example_desk(factors=3)
    folder, tables = written(desk, tmp_path), desk.tables
    forecasts = data.read_forecasts(folder / "forecasts.csv")
    holdings = data.read_holdings(folder / "holdings.csv")
    model = data.read_risk_model(folder / "risk_model")
    names = list(tables["returns.csv"])
    for read, expected in [
        (data.read_returns(folder / "returns.csv"), tables["returns.csv"]),
        (forecasts.values[names], tables["forecasts.csv"].forecast.unstack()[names]),
        (forecasts.features.sort_index(), tables["forecasts.csv"][["standard_error"]].sort_index()),
        (data.read_benchmark(folder / "benchmark.csv").values, tables["benchmark.csv"]),
        (data.read_weights(folder / "rival.csv").values, tables["rival.csv"]),
        (holdings.values * holdings.total, tables["holdings.csv"].amount),
        (data.read_costs(folder / "costs.csv"), tables["costs.csv"].cost_bps),
        (data.read_risk_free(folder / "risk_free.csv").values, tables["risk_free.csv"].RF),
        (model.specific_variance, tables["risk_model/specific_variance.csv"][model.assets]),
    ]:
        np.testing.assert_allclose(read, expected, atol=1e-8)
    sectors = data.read_sectors(folder / "sectors.csv")
    assert sectors.to_dict() == tables["sectors.csv"].sector.to_dict()
    assert "holdings.csv: 109 assets, undated, read as amounts" in holdings.summary
    assert not caplog.records
    named = [desk.config[key] for key in ("returns", "estimates", "benchmark", "risk-model")]
    assert all((folder / name).exists() for name in named)


def test_names_come_and_go_and_the_next_month_is_covered():
    tables = example_desk().tables
    returns, benchmark = tables["returns.csv"], tables["benchmark.csv"]
    assert returns.iloc[0].isna().sum() == returns.iloc[-1].isna().sum() == 12
    assert benchmark[:-1].notna().equals(returns.notna())
    assert benchmark.index[-1] == tables["forecasts.csv"].index[-1][0] == pd.Timestamp("2025-01-31")
    assert returns.iloc[-1][tables["holdings.csv"].index].isna().sum() == 1


def test_standard_errors_tell_how_good_the_forecasts_are():
    tables = example_desk(assets=300).tables
    rows = tables["forecasts.csv"].assign(
        actual=tables["returns.csv"].pipe(lambda r: r.sub(r.mean(axis=1), axis=0)).stack()
    )
    thirds = rows.dropna().groupby(pd.qcut(rows.dropna().standard_error, 3), observed=True)
    sure, middling, unsure = (np.polyfit(t.forecast, t.actual, 1)[0] for _, t in thirds)
    assert sure > 0.6 > middling > 0.1 > unsure


def test_the_risk_model_is_the_markets_own(tmp_path):
    desk = example_desk(assets=30, months=1200, factors=5)
    model = data.read_risk_model(written(desk, tmp_path) / "risk_model")
    common = np.einsum("tnk,tkl,tnl->tn", model.loadings, model.factor_covariance, model.loadings)
    standard = (
        desk.tables["returns.csv"][model.assets] / (common + model.specific_variance)[:-1] ** 0.5
    )
    assert np.nanstd(standard) == pytest.approx(1, abs=0.03)


def test_the_seed_decides_the_desk():
    first, again, other = (example_desk(12, 36, seed=seed).tables for seed in (1, 1, 2))
    assert all(first[name].equals(again[name]) for name in first)
    assert not first["returns.csv"].equals(other["returns.csv"])


@pytest.mark.parametrize("size", [{"assets": 3}, {"months": 5}, {"factors": -1}, {"assets": 10**6}])
def test_impossible_sizes_are_refused(size):
    with pytest.raises(InputError):
        example_desk(**size)
