"""What the whole policy earns: risk against the cap, costs by fund size, and refined estimates.

    DIFFXI_DATA=FOLDER python benchmarks/policy.py [PART ...]

The parts are panels, capacity, dynamic, daily and idle. docs/contributing.md lists the files that
FOLDER must hold.
"""

import logging
import sys
from typing import Any

import numpy as np
import pandas as pd
from learning import FIRST_SEED, NEUTRAL, QUIET, data, heading, show, show_claims

import diffxi
from diffxi.data.market import feature_market, synthetic_market

FEW_RIVALS = {"leave_out": "rules,tuned_identity"} | QUIET


def lead(result: Any, rival: str, measure: str = "sharpe") -> str:
    ends = result.summary.loc["learned"].filter(like=f"{measure}_vs_{rival}")
    return "{:+.2f} [{:+.2f}, {:+.2f}]".format(*ends) if ends.notna().all() else ""


def panels() -> None:
    """Real forecasts, as given and refined, and with and without their standard errors."""
    columns = "Learned", "Markowitz", "Plain", "Less Markowitz", "Less plain", "Risk", "Plain's"
    heading("Real forecasts: Sharpe ratios", "Data", "Estimates", *columns)
    free = {"budget": "free", "min_weight": -np.inf, "max_volatility": 0.04, "refit_every": 36}
    walks = {"published212": {"history": 180, "start": 1985}, "factor_timing55": {"history": 240}}
    for name, walk in walks.items():
        returns, forecasts, features = (
            data(f"panels/{name}/{part}.csv.gz") for part in ("returns", "forecasts", "features")
        )
        cases = {
            "As given": {},
            "As given, with features": {"features": features},
            "Refined": {"refine_estimates": True},
            "Refined, with features": {"refine_estimates": True, "features": features},
        }
        for case, own in cases.items():
            result = diffxi.backtest(returns, forecasts, **free, **walk, **own, **FEW_RIVALS)
            table = result.summary.loc[["learned", "markowitz", "plain"]]
            ratios, risks = (table[k].map("{:.2f}".format) for k in ("sharpe", "volatility_to_cap"))
            show(name, case, *ratios, lead(result, "markowitz"), lead(result, "plain"), *risks[::2])


def made_up_forecasts(returns: pd.DataFrame, ahead: int, skill: float, seed: int) -> pd.DataFrame:
    """The mean of the coming returns under noise, shrunk so as to be right on average.

    `skill` is their correlation with that mean. This is Boyd and others' (2024) construction.
    """
    future = returns[::-1].rolling(ahead, min_periods=1).mean()[::-1]
    noise = np.random.default_rng(seed).normal(size=future.shape)
    return skill**2 * (future + noise * future.std().to_numpy() * (1 / skill**2 - 1) ** 0.5)


def capacity() -> None:
    returns = diffxi.read_returns(data("panels/volumes100/returns.csv.gz"))
    desk = NEUTRAL | FEW_RIVALS | {"volumes": data("panels/volumes100/volumes.csv.gz")}
    desk |= {
        "max_weight": 0.05,
        "min_weight": -0.05,
        "cost_bps": 5,
        "borrow_bps": 50,
        "history": 48,
    }
    seeds = range(FIRST_SEED, FIRST_SEED + 3)
    sources = {
        "12-month means": [{"window": 12}],
        "Made up": [{"estimates": made_up_forecasts(returns, 3, 0.1, seed)} for seed in seeds],
    }
    parts = ["spread_costs", "impact_costs", "borrow_costs"]
    columns = "Sharpe", "Return %", "Spread %", "Impact %", "Borrowing %", "Turnover"
    heading("As the fund grows", "Estimates", "Fund", *columns, "Plain", "Blind to costs")
    for name, runs in sources.items():
        for size in ("10m", "100m", "1bn", "10bn"):
            figures = []
            for own in runs:
                aware, blind = (
                    diffxi.backtest(returns, fund_size=size, cost_aversion=k, **own, **desk).summary
                    for k in (None, 0)
                )
                row = aware.loc["learned"]
                ours = [row["sharpe"], *(100 * row[["return", *parts]]), row["turnover"]]
                figures.append(
                    [*ours, aware.loc["plain", "sharpe"], blind.loc["learned", "sharpe"]]
                )
            show(name, f"${size}", *(f"{x:z.2f}" for x in np.mean(figures, 0)))


ASSETS, VOLATILITY, AVERSION, COST = 100, 0.06, 40.0, 0.3
PERSISTENCE, SLOPES = np.array([0.2, 0.95]), np.array([0.005, 0.002])


def best_dynamic_policy(signals: np.ndarray) -> np.ndarray:
    """Gârleanu and Pedersen's (2013): each period, trade part of the way to an aim."""
    risk, cost = AVERSION * VOLATILITY**2, 2 * COST
    curvature = (np.sqrt(risk**2 + 4 * risk * cost) - risk) / 2  # of the value, in the holdings
    aims = signals @ (SLOPES / (1 + (1 - PERSISTENCE) * curvature / risk)) / risk
    weights = np.zeros((len(aims) + 1, ASSETS))
    for row, aim in enumerate(aims):
        weights[row + 1] = weights[row] + curvature / cost * (aim - weights[row])
    return weights[1:]


def utility_shares(seed: int, training: int = 180, fresh: int = 300) -> list[float]:
    """Of the best policy's, in percent, by the true means and variances on fresh months."""
    random, months = np.random.default_rng(seed), training + fresh
    signals = random.normal(size=(months, ASSETS, 2))
    for row in range(1, months):
        signals[row] = PERSISTENCE * signals[row - 1] + (1 - PERSISTENCE**2) ** 0.5 * signals[row]
    dates = pd.date_range("1950-01-31", periods=months, freq="ME", name="date")
    names = pd.Index([f"A{number}" for number in range(ASSETS)], name="asset")
    means = signals @ SLOPES
    returns = means + VOLATILITY * random.normal(size=means.shape)
    independent = {
        "loadings": pd.DataFrame({"market": 0.0}, names),
        "factor_covariance": pd.DataFrame(1e-4, ["market"], ["market"]),
        "specific_variance": pd.Series(VOLATILITY**2, names),
    }
    result = diffxi.backtest(
        pd.DataFrame(returns, dates, names),
        signals=pd.DataFrame(
            signals.reshape(-1, 2), pd.MultiIndex.from_product([dates, names]), ["fast", "slow"]
        ),
        risk_model=independent,
        budget="free",
        min_weight=-np.inf,
        risk_aversion=AVERSION,
        cost_bps=0,
        fund_size=1e9,
        volumes=pd.Series(1e9 * VOLATILITY / 21**0.5 / COST, names),  # so that a trade costs 0.3·z²
        impact_power=2,
        history=training,
        refit_every=fresh,
        **FEW_RIVALS,
    )

    def utility(weights: np.ndarray) -> float:
        earned = returns[training:-1]
        held = weights[:-1] * (1 + earned) / (1 + (weights[:-1] * earned).sum(1, keepdims=True))
        gains = weights * (means[training:] - AVERSION / 2 * VOLATILITY**2 * weights)
        return float((gains[1:] - COST * (weights[1:] - held) ** 2).sum())

    best = utility(best_dynamic_policy(signals[training:]))
    return [100 * utility(result.weights[k].to_numpy()) / best for k in ("learned", "plain")]


def dynamic() -> None:
    shares = np.array([utility_shares(FIRST_SEED + 100 + seed) for seed in range(12)])
    heading("Two signals: the share of the best dynamic policy's utility, %", "", "Mean", "Least")
    for name, own in zip(("The learned policy", "The plain optimiser"), shares.T, strict=True):
        show(name, f"{own.mean():.1f}", f"{own.min():.1f}")


def daily() -> None:
    returns = diffxi.read_returns(data("panels/daily74/returns.csv.gz"))
    cash = returns.columns[-1]
    mandate = {
        "risk_free": cash,
        "max_volatility": 0.1,
        "min_weight": {"*": -0.05, cash: -0.05},
        "max_weight": {"*": 0.1, cash: 1},
        "max_gross": 1.6,
        "borrow_bps": 500,
        "cost_bps": data("panels/daily74/cost_bps.csv.gz"),
        "history": 500,
        "refit_every": 1000,
    }
    columns = "Learned", "Markowitz", "Plain", "Risk", "Bought plus sold", "Half-life, days"
    heading("Made-up daily forecasts: Sharpe ratios", "Seed", *columns)
    for seed in range(FIRST_SEED, FIRST_SEED + 3):
        forecasts = made_up_forecasts(returns.drop(columns=cash), 5, 0.15, seed)
        rivals = FEW_RIVALS | {"leave_out": "rules,tuned_identity,min_variance"}
        result = diffxi.backtest(returns, forecasts, refine_estimates=True, **mandate, **rivals)
        table, half_life = result.summary, result.refits["half-life: estimates"].mean()
        figures = (
            *table.loc[["learned", "markowitz", "plain"], "sharpe"],
            table["volatility_to_cap"].iloc[0],
        )
        show(
            seed,
            *(f"{x:.2f}" for x in figures),
            f"{table['turnover'].iloc[0]:.0f}",
            f"{half_life:.1f}",
        )


def idle_verdict(seed: int) -> str:
    market = feature_market(synthetic_market(20, 2000, seed).cov(), 240, signal=0, seed=seed)
    features = market["features"]
    signals = pd.DataFrame(np.random.default_rng(seed).normal(size=features.shape), features.index)
    given = {"signals": signals.add_prefix("signal "), "features": features}
    return str(diffxi.fit(market["returns"], **given, **QUIET).verdict)


def idle() -> None:
    verdicts = [idle_verdict(FIRST_SEED + seed) for seed in range(100)]
    show_claims("Useless signals and features", verdicts)


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    by_name = {part.__name__: part for part in (panels, capacity, dynamic, daily, idle)}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
