"""One test tells every input that has seen its period's returns from an honest one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import ledoit_wolf

import diffxi
from diffxi import data
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from diffxi.data.leaks import find_leak
from tests.support import monthly, remedies

RETURNS = monthly([f"N{k}" for k in range(12)], 150)
FORECASTS = monthly(list(RETURNS), 150, seed=1) / 5
WALK = {"history": 100, "refit_every": 50, "steps": 1, "cross_check": "never"}
MEASURES = {
    "the return": lambda r: r,
    "its size": lambda r: r.abs(),
    "a short mean": lambda r: r.rolling(3).mean(),
    "a long mean": lambda r: r.rolling(60).mean(),
    "an exponential mean": lambda r: r.ewm(halflife=6).mean(),
    "a volatility": lambda r: r.rolling(12).std(),
    "a market value": lambda r: (1 + r).cumprod(),
    "a yield": lambda r: 1 / (1 + r).cumprod(),
    "whether the forecast came true": lambda r: 1.0 * (FORECASTS * r > 0),
    "a screen": lambda r: 1.0 * (r.rolling(6).mean().rank(axis=1) > 9),
    "a screen of blanks": lambda r: FORECASTS.where(r.rolling(6).mean().rank(axis=1) > 6),
    "one asset's return": lambda r: FORECASTS.assign(N3=r["N3"]),
}


def leak_in(values, returns=RETURNS):
    return find_leak(values.to_numpy(), returns.to_numpy(), FORECASTS.to_numpy())


@pytest.mark.parametrize("measure", MEASURES)
def test_a_measure_leaks_in_its_own_period_and_not_in_the_next(measure):
    values = MEASURES[measure](RETURNS)
    assert leak_in(values).periods_ahead == 0
    assert leak_in(values.shift()) is None


@pytest.mark.parametrize(
    ("values", "ahead"),
    [(RETURNS, 0), (RETURNS.shift(-1), 1), (RETURNS.rolling(5).sum().shift(-4), 4)],
    ids=["the return", "the next return", "a forward return"],
)
def test_an_outcome_is_a_certain_leak(values, ahead):
    leak = leak_in(values.astype(float))
    assert (leak.is_certain, leak.periods_ahead) == (True, ahead)


@pytest.mark.parametrize("measure", ["the return", "its size", "a long mean", "a market value"])
@pytest.mark.parametrize("rows", [slice(120, None), slice(70, 100)], ids=["the last", "the middle"])
def test_honest_dates_do_not_hide_a_leak_in_the_others(measure, rows):
    leaky = MEASURES[measure](RETURNS)
    joined = leaky.shift()
    joined.iloc[rows] = leaky.iloc[rows]
    first, last = leak_in(joined).rows or (rows.start, rows.start)
    assert rows.start - 3 <= first <= last <= (rows.stop or 150) + 3


def test_a_leak_in_the_tested_dates_alone_is_refused_by_date():
    mean = RETURNS.rolling(12, min_periods=1).mean()
    joined = pd.concat([mean.shift()[1:110], mean[110:]])
    found = remedies(diffxi.backtest, "from 20(09|1.)-.* to 201", RETURNS, joined, **WALK)
    assert not found["estimates.dated=made"].doubts


def test_a_return_that_is_mixed_into_lasting_forecasts_is_a_leak():
    random = np.random.default_rng(0)
    lasting = pd.DataFrame(random.normal(size=(200, 20))).ewm(halflife=12).mean()[50:]
    lasting, noise = lasting / lasting.std(), random.normal(size=(2, 150, 20))
    returns = 0.15 * lasting + noise[0]
    honest = 1.1 * lasting + 0.5 * noise[1]
    assert find_leak(honest.to_numpy(), returns.to_numpy()) is None
    assert find_leak((honest + returns).to_numpy(), returns.to_numpy())


def test_blanks_that_mark_the_losers_are_a_leak():
    assert "blanks" in leak_in(FORECASTS.where(RETURNS > -0.02)).evidence
    assert leak_in(FORECASTS.where(RETURNS.shift() > -0.02)) is None


def test_weights_from_each_quarter_s_close_leak_through_its_last_month():
    assert leak_in((1 + RETURNS).cumprod()[2::3].reindex(RETURNS.index).ffill())


def test_an_average_of_returns_that_persist_is_no_leak():
    smoothed = RETURNS.ewm(alpha=0.5).mean()
    assert leak_in(smoothed.rolling(24).mean().shift(), smoothed) is None


def test_markets_with_strong_real_skill_pass():
    refused = 0
    for seed in range(200):
        random = np.random.default_rng(seed)
        shape = random.choice([36, 72, 240]), random.choice([3, 8, 50])
        skill, memory = random.uniform(0.1, 0.55), random.choice([0, 0.5, 0.95])
        signal = random.normal(size=shape)
        for row in range(1, len(signal)):
            signal[row] = memory * signal[row - 1] + (1 - memory**2) ** 0.5 * signal[row]
        returns = skill * signal + (1 - skill**2) ** 0.5 * random.normal(size=shape)
        refused += any(find_leak(x, returns) for x in (signal, 1.0 * (signal > 0.8)))
    assert refused == 0


def long(table, name):
    return table.stack().rename(name).rename_axis(["date", "asset"]).reset_index()


SIZES = (1 + RETURNS).cumprod()
LEAKY = {
    "estimates": {"estimates": RETURNS.rolling(36, min_periods=1).mean()},
    "signals": {"signals": long(SIZES, "size")},
    "features": {"features": long(SIZES, "size")},
    "benchmark": {"benchmark": SIZES.div(SIZES.sum(axis=1), axis=0)},
    "cost-bps": {"cost_bps": 20 / SIZES},
    "borrow-bps": {"borrow_bps": 50 / SIZES, "budget": 0},
    "volumes": {"volumes": 1e8 * SIZES, "fund_size": 1e8},
    "exposures": {"exposures": long(SIZES, "size"), "max_exposure": 1},
    "bounds": {"bounds": long(SIZES.div(SIZES.max(axis=1), axis=0), "max_weight")},
}


@pytest.mark.parametrize("file", LEAKY)
def test_each_dated_input_is_refused_by_name_until_its_dating_is_stated(file):
    def read(**options):
        return read_inputs(Settings.of({"returns": RETURNS, **LEAKY[file], **options}))

    found = remedies(read, "seem to know the future")
    assert not found[f"{file}.dated=made"].doubts
    assert "know the future" in found[f"{file}.dated=before"].doubts[0]


def test_a_table_of_xi_that_knows_which_forecasts_came_true_is_refused():
    xi = 1e-6 + 1e-2 * (RETURNS * FORECASTS < 0)
    remedies(diffxi.backtest, "ξ follow the forecast × return", RETURNS, FORECASTS, xi=xi, **WALK)


def test_a_fund_s_download_is_dated_by_its_title(tmp_path):
    weights = SIZES.iloc[-1].rename("Market value").rename_axis("Ticker")
    (path := tmp_path / "fund.csv").write_text(
        f'Holdings as of,"Jun 30, 2012"\n\n{weights.to_csv()}'
    )
    remedies(diffxi.backtest, "2012-06-30 alone", RETURNS, benchmark=path, **WALK)


def test_a_benchmark_that_begins_too_late_is_named():
    with pytest.raises(diffxi.DiffxiError, match="benchmark begins at 2012-05-31"):
        diffxi.backtest(RETURNS, benchmark=SIZES[-2:], **WALK)


def test_an_outcome_is_refused_whatever_is_said_of_it():
    signals = long(FORECASTS, "value").assign(label=long(RETURNS, "x")["x"])
    given = {"returns": RETURNS, "signals": signals, "read": ["signals.dated=before"]}
    found = remedies(lambda **x: read_inputs(Settings.of(x)).panel, "'label'", **given)
    assert list(found["signals.skip=label"].signals) == ["value"]


def test_features_with_each_asset_s_own_date_give_its_last_known_value():
    table = long(FORECASTS, "news")
    table["date"] -= pd.to_timedelta(np.random.default_rng(0).integers(5, 24, len(table)), "D")
    panel = read_inputs(Settings.of({"returns": RETURNS, "features": table})).panel
    np.testing.assert_array_equal(panel.features["news"][1:], FORECASTS)


REAL = {
    "industries49": {"benchmark": "benchmark.csv", "features": "features.csv"},
    "futures38": {"estimates": "carry.csv"},
    "stocks431": {"risk_model": "risk_model"},
    "published212": {"estimates": "forecasts.csv.gz", "features": "features.csv.gz"},
    "factor_timing55": {"estimates": "forecasts.csv.gz", "features": "features.csv.gz"},
    "volumes100": {"volumes": "volumes.csv.gz"},
    "daily74": {"cost_bps": "cost_bps.csv.gz"},
}


@pytest.mark.parametrize("name", REAL)
def test_honest_real_inputs_pass(real_data, name):
    folder = real_data / "panels" / name
    given = {setting: folder / file for setting, file in REAL[name].items()}
    given |= {
        "returns": next(folder.glob("returns.*")),
        "fund_size": 1e9 if "volumes" in given else None,
    }
    given |= {"risk_free": "Cash"} if name == "daily74" else {}
    assert not read_inputs(Settings.of(given)).doubts


@pytest.mark.parametrize(
    ("name", "file", "read"),
    [
        ("industries49", "benchmark", data.read_benchmark),
        ("factor_timing55", "estimates", data.read_forecasts),
    ],
)
def test_real_inputs_that_are_a_period_early_are_refused(real_data, name, file, read):
    folder = real_data / "panels" / name
    early = read(folder / REAL[name][file]).values.shift(-1)[:-1]
    with pytest.raises(diffxi.DiffxiError, match="know the future"):
        diffxi.fit(next(folder.glob("returns.*")), **{file: early})


ESTIMATORS = {
    "sample": lambda r: r.cov(),
    "rounded": lambda r: r.cov(ddof=0).round(6),
    "shrunk": lambda r: ledoit_wolf(r)[0],
    "of the last years": lambda r: r[-36:].cov(),
}
UNEVEN = RETURNS * np.linspace(1, 2, 12)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_sigma_of_the_tested_dates_is_refused(estimator):
    with pytest.raises(diffxi.DiffxiError, match=r"Your own Σ was already fitted.*Leave it out"):
        diffxi.backtest(UNEVEN, FORECASTS, sigma=ESTIMATORS[estimator](UNEVEN), **WALK)


@pytest.mark.parametrize(("rows", "first"), [(80, 100), (100, 100), (120, 120)])
def test_a_sigma_of_the_first_returns_is_tested_on_later_ones(rows, first):
    result = diffxi.backtest(UNEVEN, FORECASTS, sigma=UNEVEN[:rows].cov(), **WALK)
    assert result.returns.index[0] == UNEVEN.index[first]
