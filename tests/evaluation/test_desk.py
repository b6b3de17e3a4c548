"""A desk's mandates through fit and backtest, checked from the files that they write."""

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.data.example import example_desk
from tests.support import remedies

DESK = example_desk(assets=24, months=84, factors=3).tables
RETURNS, FORECASTS, BENCHMARK = (
    DESK[f"{name}.csv"] for name in ("returns", "forecasts", "benchmark")
)
SECTORS, COSTS = DESK["sectors.csv"]["sector"], DESK["costs.csv"]["cost_bps"]
RISK_FREE, RIVAL = DESK["risk_free.csv"]["RF"], DESK["rival.csv"]
RISK_MODEL = {name[11:-4]: table for name, table in DESK.items() if name.startswith("risk_model/")}
HISTORY = 60
TRAINING = {"steps": 3, "cross_check": "never"}
WALK = TRAINING | {"history": HISTORY, "refit_every": 12}
SHARED = {
    "sectors": SECTORS,
    "max_sector_active": 0.02,
    "cost_bps": COSTS,
    "risk_model": RISK_MODEL,
}
MANDATES = {
    "benchmarked": SHARED
    | {
        "benchmark": BENCHMARK,
        "max_tracking_error": 0.02,
        "max_active_weight": 0.03,
        "max_turnover": 0.12,
        "cost_aversion": 1,
    },
    "neutral": SHARED
    | {
        "budget": 0,
        "max_volatility": 0.05,
        "max_gross": 1.0,
        "max_turnover": 0.5,
        "rebalance_every": "quarterly",
    },
}
OPTIMISED = [
    "learned",
    "tuned_identity",
    "markowitz",
    "paper_rule",
    "inverse_variance",
    "chi_square",
]


@pytest.fixture(scope="module", params=MANDATES)
def walked(request, tmp_path_factory):
    """The mandate, its result, and a reader of the folder that was written."""
    out, mandate = tmp_path_factory.mktemp("desk"), MANDATES[request.param]
    extras = {"risk_free": RISK_FREE, "rival": {"tilt": RIVAL}, "out": out}
    result = diffxi.backtest(RETURNS, FORECASTS, **mandate, **extras, **WALK)

    def read(name):
        return pd.read_csv(
            out / f"{name}.csv", index_col=0, parse_dates=name != "summary", date_format="%Y-%m-%d"
        )

    return mandate, result, read


def trades_of(weights, mandate):
    """Bought and sold on each date, worked out in money and not in weights."""
    held = BENCHMARK.iloc[HISTORY].fillna(0) if "benchmark" in mandate else 0 * weights.iloc[0]
    trades = {}
    for date, wanted in weights.iterrows():
        trades[date] = (wanted - held).abs()
        money, cash = wanted * (1 + RETURNS.loc[date].fillna(0)), 1 - wanted.sum()
        held = money / (money.sum() + cash)
    return pd.DataFrame(trades).T


def variance(bets, date):
    loadings = RISK_MODEL["loadings"].loc[date]
    exposure = bets[loadings.index] @ loadings
    specific = (bets**2 * RISK_MODEL["specific_variance"].loc[date]).sum()
    return exposure @ RISK_MODEL["factor_covariance"].loc[date] @ exposure + specific


@pytest.mark.parametrize("strategy", [*OPTIMISED, "tilt"])
def test_returns_and_costs_follow_from_the_weights_files(walked, strategy):
    mandate, _, read = walked
    weights, summary = read(f"weights/{strategy}"), read("summary").loc[strategy]
    trades = trades_of(weights, mandate)
    costs = trades @ COSTS / 1e4
    net = (weights * RETURNS[HISTORY:]).sum(axis=1) - costs
    np.testing.assert_allclose(read("returns")[strategy], net, atol=1e-12)
    excess = net - RISK_FREE[HISTORY:] * weights.sum(axis=1)
    expected = {
        "costs": 12 * costs.mean(),
        "turnover": 12 * trades.sum(axis=1).mean(),
        "gross_exposure": weights.abs().sum(axis=1).mean(),
        "sharpe": 12**0.5 * excess.mean() / excess.std() if excess.any() else 0,
    }
    if "benchmark" in mandate:
        active = net - (BENCHMARK * RETURNS).sum(axis=1)[net.index]
        expected["tracking_error"] = 12**0.5 * active.std()
        expected["volatility_to_cap"] = 12**0.5 * active.std() / 0.02
        if active.std() > 1e-6:
            expected["information_ratio"] = 12**0.5 * active.mean() / active.std()
    assert summary[list(expected)].to_dict() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("strategy", OPTIMISED)
def test_every_limit_holds_on_every_date_not_counted_as_relaxed(walked, strategy):
    mandate, result, read = walked
    weights, benchmarked = read(f"weights/{strategy}"), "benchmark" in mandate
    turnover = trades_of(weights, mandate).sum(axis=1)
    rebalanced = weights.index if benchmarked else weights.index[weights.index.month % 3 == 1]
    assert turnover.drop(rebalanced).max(skipna=False) < 1e-12 or benchmarked
    bets = (weights - BENCHMARK.fillna(0) if benchmarked else weights).loc[rebalanced]
    assert bets.sum(axis=1).abs().max() < 1e-8
    assert bets.T.groupby(SECTORS).sum().abs().max(axis=None) <= 0.02 + 1e-8
    if benchmarked:
        assert bets.abs().max(axis=None) <= 0.03 + 1e-8
        assert weights.min(axis=None) >= -1e-10
    else:
        assert bets.abs().sum(axis=1).max() <= 1 + 1e-8
        turnover.iloc[0] = 0  # the first purchase is exempt
    cap = (0.02 if benchmarked else 0.05) ** 2 / 12
    risks = pd.Series({date: variance(row, date) for date, row in bets.iterrows()})
    broken = (risks > cap * (1 + 1e-7)) | (turnover[rebalanced] > mandate["max_turnover"] + 1e-8)
    assert not (broken & ~result.relaxed.loc[rebalanced, strategy]).any()
    assert read("summary").loc[strategy, "relaxed_dates"] <= len(rebalanced) / 4
    if strategy == "markowitz":
        assert turnover.max() >= mandate["max_turnover"] - 1e-8  # so the limit was put to work


def test_rivals_fit_the_mandate(walked):
    mandate, result, _ = walked
    reference = "benchmark" if "benchmark" in mandate else "cash"
    assert set(result.returns) == {*OPTIMISED, reference, "plain", "tilt"}
    assert "Markowitz" in result.verdict
    assert reference in result.verdict
    assert "times the cap" in result.verdict
    assert "equal weight" not in result.verdict


def test_the_xi_file_gives_the_learned_weights_in_another_program():
    result = diffxi.backtest(RETURNS, FORECASTS, budget=0, max_volatility=0.05, **WALK)
    date = RETURNS.index[HISTORY + 17]
    xi = result.xi.loc[date].dropna()
    past = RETURNS.loc[:date, xi.index][-HISTORY - 1 : -1]
    sigma = diffxi.data.covariance.shrunk(past.to_numpy(), 12).dense()
    mu_hat = FORECASTS.loc[date, "forecast"][xi.index]
    cap = 0.05**2 / 12 / result.risk_scale[date]
    costs = {
        "holdings": result.holdings.loc[date, xi.index],
        "cost": result.cost_aversion[date] / 1e3,
    }
    weights = diffxi.robust_weights(mu_hat, xi, sigma, cap, budget=0, min_weight=-np.inf, **costs)
    np.testing.assert_allclose(result.weights["learned"].loc[date, xi.index], weights, atol=1e-8)


@pytest.mark.parametrize(
    "mandate",
    [
        {"max_weight": 0.2},
        {"budget": 0, "covariance": "factor", "factors": 3, "estimates_kind": "scores"},
        {
            "benchmark": BENCHMARK,
            "sectors": SECTORS,
            "max_sector_active": 0.02,
            "risk_model": RISK_MODEL,
        },
    ],
    ids=["long-only", "neutral on scores", "benchmarked"],
)
def test_a_refit_is_fit_on_the_same_rows_and_then_allocate(mandate):
    result = diffxi.backtest(RETURNS, FORECASTS, history=62, refit_every=16, **mandate, **TRAINING)
    past = RETURNS[16:78]
    assert set(past.iloc[0].isna().astype(int) - past.iloc[-1].isna()) == {-1, 0, 1}  # both ways
    learned = diffxi.fit(past, FORECASTS, **mandate, **TRAINING)
    fresh = {name: mandate[name] for name in ("benchmark", "risk_model") if name in mandate}
    held = result.holdings.iloc[16]
    for allocation in (
        diffxi.allocate(learned, holdings=held),
        diffxi.allocate(
            learned, RETURNS, FORECASTS, holdings=held, as_of=RETURNS.index[78], history=62, **fresh
        ),
    ):
        weights = allocation.weights.reindex(RETURNS.columns, fill_value=0)
        np.testing.assert_allclose(weights, result.weights["learned"].iloc[16], atol=1e-8, rtol=0)


@pytest.mark.parametrize("row", [72, 77])
def test_changing_the_future_changes_nothing_in_the_past(row):
    mandate = MANDATES["benchmarked"] | {"cost_aversion": "learn", "risk_model": None}
    date, returns, forecasts = RETURNS.index[row], RETURNS.copy(), FORECASTS.copy()
    returns[row:] *= -1.5
    later = forecasts.index.get_level_values("date") > date
    forecasts[later] = forecasts[later].to_numpy()[::-1]
    benchmark = BENCHMARK.copy()
    benchmark[row + 1 :] = (BENCHMARK**0.5).div((BENCHMARK**0.5).sum(axis=1), axis=0)[row + 1 :]
    before = diffxi.backtest(RETURNS, FORECASTS, **mandate, **WALK)
    after = diffxi.backtest(returns, forecasts, **mandate | {"benchmark": benchmark}, **WALK)
    assert before.xi.loc[:date].equals(after.xi.loc[:date])
    for name, weights in before.weights.items():
        assert weights.loc[:date].equals(after.weights[name].loc[:date]), name
        assert not weights.equals(after.weights[name]), name


def test_a_benchmark_in_market_values_is_drifted_where_it_has_no_row(caplog):
    values = 1e9 * BENCHMARK.drop(BENCHMARK.index[[70, -1]])
    learned = diffxi.fit(RETURNS, FORECASTS, benchmark=values, **TRAINING)
    grown = (BENCHMARK.iloc[-2] * (1 + RETURNS.iloc[-1])).dropna()
    np.testing.assert_allclose(learned.benchmark[grown.index], grown / grown.sum(), atol=1e-8)
    assert "no row for 2 periods" in caplog.text


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (
            {"benchmark": BENCHMARK.rename(columns={RETURNS.columns[3]: "GONE"})},
            "'GONE', which have no returns",
        ),
        ({"sectors": SECTORS[1:]}, f"no sector for '{RETURNS.columns[0]}'"),
        ({"cost_bps": COSTS[1:]}, f"no cost for '{RETURNS.columns[0]}'"),
        ({"risk_free": RISK_FREE[:-2]}, "no risk-free return for 2 periods, from 2024-11-30"),
        ({"risk_free": "Bills"}, "none of the assets"),
        ({"rival": {"tilt": RIVAL[70:]}}, "no weights for 2023-01-31"),
        ({"rival": {"Markowitz": RIVAL}}, "already a strategy"),
        ({"rival": {"../up": RIVAL}}, "letters, digits"),
        (
            {"benchmark": BENCHMARK, "max_active_weight": 0.001, "max_weight": 0.02},
            "further than 0.001",
        ),
    ],
)
def test_a_file_that_does_not_match_is_refused_with_its_cause(fault, cause):
    with pytest.raises(DiffxiError, match=cause):
        diffxi.backtest(RETURNS, FORECASTS, **fault, **WALK)


def test_a_yearly_risk_model_is_refused():
    yearly = {name: table * (1 if name == "loadings" else 12) for name, table in RISK_MODEL.items()}
    found = remedies(
        diffxi.fit, "perhaps yearly", RETURNS, FORECASTS, risk_model=yearly, **TRAINING
    )
    assert "perhaps yearly" in " ".join(found["units"].warnings)


def test_cash_has_no_xi_and_costs_nothing():
    returns = RETURNS.iloc[:, :8].dropna(axis=1).assign(Bill=RISK_FREE)
    result = diffxi.backtest(returns, risk_free="Bill", window=12, max_volatility=0.03, **WALK)
    weights = result.weights["markowitz"]
    assert weights["Bill"].min() > 0.3
    assert not result.xi["Bill"].any()
    assert result.costs["markowitz"].iloc[0] == pytest.approx(0.001 * (1 - weights["Bill"].iloc[0]))


def test_exposures_hold_and_are_stored(tmp_path):
    beta = RISK_MODEL["loadings"]["market"].groupby("asset").mean()
    limits = {"budget": 0, "exposures": {"beta": {"loadings": beta, "min": 0, "max": 0}}}
    diffxi.fit(RETURNS, FORECASTS, out=tmp_path, **limits, **TRAINING)
    weights = diffxi.allocate(tmp_path).weights
    assert weights.abs().sum() > 0.1
    assert weights @ beta[weights.index] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("file", ["benchmark", "mine"])
def test_weights_from_each_period_s_end_are_refused_until_they_are_dated_so(file):
    def walk(weights, **options):
        given = {"benchmark": weights} if file == "benchmark" else {"rival": {file: weights}}
        return diffxi.backtest(RETURNS, FORECASTS, history=71, **given, **TRAINING, **options)

    closing = BENCHMARK.shift(-1)[:-1]
    made = remedies(walk, "move with the return of their own period", closing)[f"{file}.dated=made"]
    np.testing.assert_allclose(
        made.returns[file], walk(BENCHMARK).returns[file][made.returns.index]
    )


def test_a_book_that_takes_no_bet_tracks_an_equal_benchmark_between_rebalances():
    given = {"benchmark": "equal", "max_active_weight": 0, "rebalance_every": 3, "cost_bps": 0}
    result = diffxi.backtest(RETURNS.dropna(axis=1), history=72, **given, **TRAINING)
    assert result.summary.loc["learned", "tracking_error"] < 1e-9
