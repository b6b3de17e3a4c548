"""Market impact, borrowing fees and a risk aversion, from the settings to the ledger and back."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi import DiffxiError
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from tests.support import BRIEF, monthly

NAMES, SIZE = list("ABCDEF"), 2e8
RETURNS = monthly(NAMES, 72)
AHEAD = pd.date_range("2000-01-31", periods=73, freq="ME")
VOLUMES = pd.DataFrame(np.random.default_rng(0).uniform(1e8, 9e8, (73, 6)), AHEAD, NAMES)
FEES = pd.DataFrame([[50.0] * 6, [900, 50, 300, 50, 50, 2000]], AHEAD[[0, 64]], NAMES)
BOOK = {"budget": 0, "risk_aversion": 8, "window": 12, "covariance": "sample"}
COSTS = {"fund_size": "200m", "volumes": VOLUMES, "borrow_bps": FEES, "cost_bps": 5}
WALK = {"history": 60, "refit_every": 12, "steps": 2}


def by_arithmetic(weights, returns, volumes, size, spread, fees):
    """Each part of the costs, from nothing but the weights and the input files."""
    earned = returns.loc[weights.index, weights.columns]
    grown = (weights * (1 + earned)).div(1 + (weights * earned).sum(axis=1), axis=0)
    traded = (weights - grown.shift().fillna(0)).abs()
    daily = returns.rolling(24).std().shift() / 21**0.5
    parts = {
        "spread": spread * traded,
        "impact": daily * (traded * size / volumes) ** 0.5 * traded,
        "borrow": fees / 12 * (-weights).clip(lower=0),
    }
    return {name: part.loc[weights.index].sum(axis=1) for name, part in parts.items()}


@pytest.fixture(scope="module")
def walk():
    rival = {"mine": pd.Series([0.5, -0.5], ["A", "F"])}
    return diffxi.backtest(RETURNS, **BOOK, **COSTS, **WALK, rival=rival)


def test_every_strategy_pays_each_date_s_own_costs(walk):
    fees = FEES.reindex(RETURNS.index).ffill() / 1e4
    for name, weights in walk.weights.items():
        parts = by_arithmetic(weights, RETURNS, VOLUMES, SIZE, 5e-4, fees)
        for part, expected in parts.items():
            np.testing.assert_allclose(walk.cost_parts[part][name], expected, rtol=0, atol=1e-14)
        gross = (weights * RETURNS[60:]).sum(axis=1)
        np.testing.assert_allclose(walk.returns[name], gross - sum(parts.values()), atol=1e-14)
    assert walk.summary.loc["mine", ["impact_costs", "borrow_costs"]].min() > 0
    assert "times the cap" not in walk.verdict


def test_a_date_s_weights_are_cvxpy_s(walk):
    date, weights = RETURNS.index[66], walk.weights["markowitz"]
    past, held = RETURNS[6:66], (weights - walk.trades("markowitz")).loc[date].to_numpy()
    aversion = walk.cost_aversion[date]
    impact = past[-24:].std() / 21**0.5 * (SIZE / VOLUMES.loc[date]) ** 0.5
    x = cp.Variable(6)
    costs = aversion * (5e-4 * cp.norm1(x - held) + impact.to_numpy() @ cp.abs(x - held) ** 1.5)
    costs += FEES.iloc[-1].to_numpy() / 12e4 @ cp.neg(x) + 4 * cp.quad_form(
        x, past.cov().to_numpy()
    )
    gain = past[-12:].mean().to_numpy() @ x - costs
    cp.Problem(cp.Maximize(1000 * gain), [cp.sum(x) == 0]).solve("CLARABEL")
    np.testing.assert_allclose(weights.loc[date], x.value, atol=2e-5)


def test_an_export_trades_as_the_backtest_did(walk, tmp_path):
    given = BOOK | COSTS | {"history": 60, "steps": 2}
    diffxi.fit(RETURNS[:60], **given).save(tmp_path / "xi.json")
    learned = diffxi.load(tmp_path / "xi.json")
    assert learned.max_variance == np.inf
    first = walk.weights["learned"].iloc[0]
    np.testing.assert_allclose(
        learned.weights(learned.next_estimate, holdings={}), first, atol=1e-9
    )
    date, trades = RETURNS.index[66], walk.trades().iloc[6]
    held = walk.weights["learned"].loc[date] - trades
    fresh = {"volumes": VOLUMES, "borrow_bps": FEES, "refresh_sigma": True}
    result = diffxi.allocate(learned, RETURNS[:66], holdings=held, **fresh)
    np.testing.assert_allclose(result.trades, trades, atol=1e-8)
    assert result.cost + result.borrow == pytest.approx(walk.costs.loc[date, "learned"])
    np.testing.assert_allclose(
        result.volume_traded, abs(trades) * SIZE / VOLUMES.loc[date], atol=1e-8
    )
    np.testing.assert_allclose(result.charges.sum(axis=1), result.estimate, atol=1e-9)


@pytest.mark.parametrize("gap", [0, np.nan])
def test_a_missing_or_zero_volume_is_never_free(gap):
    volumes = VOLUMES.copy()
    volumes.iloc[65:68, 0] = gap
    result = diffxi.backtest(RETURNS, **BOOK, **COSTS | {"volumes": volumes}, history=60, **BRIEF)
    taken = VOLUMES.iloc[64, 0] if gap else volumes.replace(0, np.nan).ffill().iloc[66].min()
    expected = RETURNS["A"][42:66].std() / 21**0.5 * (SIZE / taken) ** 0.5
    assert result.impact_rates["A"].iloc[6] == pytest.approx(expected)
    assert "'A'" in " ".join(text for text in result.warnings if "volume" in text)


@pytest.mark.parametrize(
    ("changed", "named"),
    [
        ({"fund_size": 200}, "not in thousands or millions"),
        ({"volumes": VOLUMES / 6000}, "not in shares"),
        ({"volumes": VOLUMES / 1e6}, "not in shares or in millions"),
        ({"volumes": VOLUMES.iloc[0].rename("Shares traded")}, "seems to count shares"),
        ({"volumes": VOLUMES.drop(columns="C")}, "no volume for 'C'"),
        ({"volumes": -VOLUMES}, "cannot be negative"),
        ({"volumes": None}, "--fund-size needs --volumes"),
        ({"borrow_bps": FEES / 1e4}, "look like fractions"),
        ({"borrow_bps": FEES.drop(columns="B")}, "no borrowing fee for 'B'"),
        ({"borrow_bps": 0.05}, "in basis points"),
        ({"cost_aversion": 0}, "ignores the market impact"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_wrong_unit_or_a_gap_is_named(changed, named):
    try:
        said = " ".join(diffxi.fit(RETURNS, **BOOK, **COSTS | changed, **BRIEF).warnings)
    except DiffxiError as error:
        said = str(error)
    assert named in said


def test_real_volumes_in_shares_are_told_from_those_in_money(real_data):
    folder = real_data / "panels/volumes100"
    returns = diffxi.read_returns(folder / "returns.csv.gz")
    volumes = pd.read_csv(folder / "volumes.csv.gz", index_col=0, parse_dates=True)
    prices = 40 * (1 + returns).cumprod().shift().fillna(1)
    for given, size, are_shares in (
        (volumes, 1e10, 0),
        (volumes / prices, 1e7, 1),
        (volumes / 40, 1e7, 0),
    ):
        settings = Settings.of({"returns": returns, "volumes": given, "fund_size": size})
        with pytest.raises(DiffxiError, match="count shares") if are_shares else nullcontext():
            read_inputs(settings)


@pytest.fixture(scope="module")
def on_stocks(real_data, tmp_path_factory):
    """The written weights of a fund of 500 million, and the files that it was given."""
    folder, out = real_data / "panels/volumes100", tmp_path_factory.mktemp("stocks")
    files = {name: folder / f"{name}.csv.gz" for name in ("returns", "volumes")}
    mandate = {"budget": 0, "max_volatility": 0.06, "fund_size": 5e8, "borrow_bps": 100}
    diffxi.backtest(**files, **mandate, window=12, history=100, refit_every=24, out=out, **BRIEF)

    def read(path):
        return pd.read_csv(path, index_col=0, parse_dates=True)

    weights = {path.stem: read(path) for path in out.glob("weights/*")}
    return weights, read(out / "costs.csv"), *map(read, files.values())


def test_the_written_costs_follow_from_the_written_weights(on_stocks):
    weights, costs, returns, volumes = on_stocks
    assert costs["markowitz"].min() > 0
    for name, held in weights.items():
        parts = by_arithmetic(held, returns, volumes, 5e8, 1e-3, 0.01)
        np.testing.assert_allclose(costs[name], sum(parts.values()), rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:'d' is deprecated")
def test_cvxportfolio_s_simulator_charges_the_same(on_stocks, tmp_path):
    cvx = pytest.importorskip("cvxportfolio")
    weights, costs, returns, volumes = on_stocks
    held = weights["markowitz"][returns.columns].copy().assign(cash=1.0)
    daily = (returns.rolling(24).std().shift() / 21**0.5).bfill()
    market = {"returns": returns.copy().assign(cash=0.0), "volumes": volumes[returns.columns]}
    # Its yearly fee is in percent, and compounds over the days of each period.
    a_year = 365.24 / returns.index.to_series().diff().shift(-1).ffill().dt.days
    models = [
        cvx.TransactionCost(a=1e-3, b=1.0, sigma=daily),
        cvx.HoldingCost(short_fees=100 * ((1 + 0.01 / 12) ** a_year - 1)),
    ]
    simulator = cvx.MarketSimulator(**market, costs=models, cash_key="cash", base_location=tmp_path)
    before = pd.Series(0.0, held.columns).mask(held.columns == "cash", 1.0)
    # A period at a time, since its fund grows and shrinks, and this one's size is held fixed.
    for date, following in zip(held.index[:8], held.index[1:], strict=False):
        result = simulator.backtest(cvx.FixedWeights(held), date, following, h=5e8 * before)
        paid = sum(part.iloc[0] for part in result.costs.values())
        assert paid / 5e8 == pytest.approx(costs.loc[date, "markowitz"], abs=1e-10)
        before = held.loc[date] * (1 + market["returns"].loc[date])
        before /= before.sum()


def test_a_name_that_has_left_may_be_missing_from_today_s_files():
    given = {"budget": 0, "max_volatility": 0.05, "window": 12} | COSTS | BRIEF
    learned, returns = diffxi.fit(RETURNS[:60], **given), RETURNS.copy()
    returns.iloc[66:, 1] = np.nan
    fresh = {"volumes": VOLUMES.drop(columns="B"), "borrow_bps": FEES.drop(columns="B")}
    result = diffxi.allocate(learned, returns, refresh_sigma=True, **fresh)
    assert result.weights["B"] == 0
    assert "risk scale has not seen" not in " ".join(result.warnings)


def test_volumes_that_end_early_draw_a_warning():
    learned = diffxi.fit(RETURNS, **BOOK, **COSTS | {"volumes": VOLUMES[:30]}, **BRIEF)
    assert "The volumes end on 2002-06-30" in " ".join(learned.warnings)
