"""When learning helps and when it does not, with default settings throughout.

    DIFFXI_DATA=FOLDER python benchmarks/learning.py [PART ...]

The parts are features, forecasts, noise, long-only, neutral, tracking, desks and example.
docs/contributing.md lists the files that FOLDER must hold.
"""

import contextlib
import io
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arch.bootstrap import StationaryBootstrap

import diffxi
from diffxi.api.inputs import read_inputs
from diffxi.api.settings import Settings
from diffxi.cli.example import example as write_example
from diffxi.data.market import feature_market, forecast_market, synthetic_market
from diffxi.data.risk import RiskModel
from diffxi.evaluation.backtest import Backtest

FIRST_SEED = 2000  # defaults were chosen on lower seeds
WARM_UP = 120  # fresh months that only feed the built-in features
QUIET = {"cross_check": "never"}
LONG_ONLY = {
    "11 sectors": "paper-sectors",
    "10 industries": "10_Industry_Portfolios.CSV",
    "49 industries": "49_Industry_Portfolios.CSV",
}
EIGHT_SETS = {
    "11 sectors": "paper-sectors",
    "10 industries": "10_Industry_Portfolios.CSV",
    "49 industries": "panels/industries49/returns.csv",
    "25 by size and value": "panels/size_value25.csv",
    "25 by size and momentum": "panels/size_momentum25.csv",
    "50 anomalies": "panels/anomalies50.csv",
    "48 across asset classes": "panels/value_momentum48.csv",
    "38 futures": "panels/futures38/returns.csv",
}
ACTIVE_WALK = {"window": 12, "history": 180, "refit_every": 36}
NEUTRAL = {"budget": 0, "max_volatility": 0.04}
TRACKING = {"benchmark": "equal", "max_tracking_error": 0.03}
SHOWN = ("learned", "tuned_identity", "markowitz", "plain")


def data(name: str) -> str | Path:
    return name if name == "paper-sectors" else Path(os.environ["DIFFXI_DATA"], name)


def show(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    show(*columns)
    print("|---|" + "--:|" * (len(columns) - 1))


def gaps_closed(learned: diffxi.LearnedXi, fresh: dict[str, pd.DataFrame]) -> list[float]:
    """On fresh months, in percent: by the model, by its last ξ, and by ideal shrinkage."""
    given = {"returns": fresh["returns"], "estimates": fresh["forecasts"]}
    panel = read_inputs(Settings.of(given | {"features": fresh.get("features")})).panel
    risk = RiskModel.fixed(learned.sigma.to_numpy(), learned.assets, panel.assets, len(panel))
    rows = np.arange(WARM_UP, len(panel))
    _, by_model = learned.policy.decided(
        *learned.policy.problems(replace(panel, risk_model=risk), rows)
    )
    forecasts, means, errors = (
        fresh[k].to_numpy()[WARM_UP:] for k in ("forecasts", "means", "errors")
    )

    def earned(estimates: np.ndarray, xi: Any) -> float:
        terms = learned.sigma.to_numpy(), learned.max_variance
        weights = diffxi.robust_weights(
            estimates, xi, *terms, max_weight=learned.mandate.bounds(learned.assets)[1]
        )
        return float((weights.numpy() * means).sum())

    shrunk = (forecasts - means.mean()) * means.var() / (means.var() + errors**2)
    markowitz = earned(forecasts, 0)
    ours = (earned(forecasts, xi) for xi in (by_model, learned.xi.to_numpy()))
    gains = np.array([*ours, earned(shrunk, 0)]) - markowitz
    return list(100 * gains / (earned(means, 0) - markowitz))


def show_gaps(name: str, results: list[tuple[float, ...]]) -> None:
    closed, stored, limit, wins = np.transpose(results)
    margin = 1.96 * closed.std(ddof=1) / len(closed) ** 0.5
    gap = f"{closed.mean():.1f} ± {margin:.1f} ({closed.min():.1f})"
    show(name, len(closed), gap, f"{stored.mean():.1f}", f"{limit.mean():.1f}", f"{wins.sum():.0f}")


GAP_COLUMNS = (
    "Case",
    "Seeds",
    "Gap closed, % (least)",
    "By the last ξ",
    "Limit",
    "Claimed to beat κI",
)


def feature_case(seed: int) -> tuple[float, ...]:
    sigma = synthetic_market(100, 2000, seed).cov()
    market = feature_market(sigma, 180, seed=seed)
    inputs = market["returns"], market["forecasts"]
    learned = diffxi.fit(*inputs, features=market["features"], max_weight=0.1, **QUIET)
    fresh = feature_market(sigma, WARM_UP + 1200, seed=10**6 + seed)
    return *gaps_closed(learned, fresh), learned.origin.beat_tuned_identity


def features() -> None:
    heading("Errors that change, with a standard error among the features", *GAP_COLUMNS)
    show_gaps("100 assets, 180 months", [feature_case(FIRST_SEED + seed) for seed in range(12)])


def forecast_case(quality: str, seed: int) -> tuple[float, ...]:
    sigma = diffxi.read_returns("paper-sectors").cov()
    noisy = np.random.default_rng(seed).permutation(len(sigma)) < 5
    noise = np.where(noisy, 0.06, 0.004) if quality == "uneven" else np.full(len(sigma), 0.02)
    learned = diffxi.fit(
        *forecast_market(sigma, noise, 720, seed=seed)[:2], periods_per_year=12, **QUIET
    )
    market = forecast_market(sigma, noise, WARM_UP + 5000, seed=10**6 + seed)
    fresh = dict(zip(("returns", "forecasts", "means"), market, strict=True))
    fresh["errors"] = 0 * market[0] + noise
    return *gaps_closed(learned, fresh), learned.origin.beat_tuned_identity


def forecasts() -> None:
    heading("Errors that never change, with no feature given", *GAP_COLUMNS)
    for quality, seeds in (("uneven", 24), ("even", 10)):
        show_gaps(quality, [forecast_case(quality, FIRST_SEED + seed) for seed in range(seeds)])


def noise_case(seed: int) -> diffxi.LearnedXi:
    market = feature_market(synthetic_market(20, 2000, seed).cov(), 240, signal=0, seed=seed)
    return diffxi.fit(market["returns"], market["forecasts"], features=market["features"], **QUIET)


def show_claims(title: str, verdicts: list[str]) -> None:
    rivals = "equal weight", "Markowitz", "the tuned κI", "the plain optimiser"
    claims = [sum(bool(re.search(f"beat [^.]*{k}", each)) for each in verdicts) for k in rivals]
    heading(f"{title}: claims to have beaten", "Seeds", *rivals, "any of them")
    show(len(verdicts), *claims, sum("beat" in each for each in verdicts))


def noise() -> None:
    verdicts = [str(noise_case(FIRST_SEED + seed).verdict) for seed in range(100)]
    show_claims("Pure noise, with useless features", verdicts)


def mean_leads(results: Iterable[Backtest]) -> list[str]:
    """Over each rival, in the mean ratio. The sets are resampled on common months."""
    tables = [result.active_returns[list(SHOWN)].to_period("M") for result in results]
    returns = pd.concat(tables, axis=1).sort_index().to_numpy().reshape(-1, len(tables), len(SHOWN))

    def leads(sample: np.ndarray) -> np.ndarray:
        ratios = 12**0.5 * (np.nanmean(sample, 0) / np.nanstd(sample, 0, ddof=1)).mean(0)
        return ratios[0] - ratios[1:]

    bootstrap = StationaryBootstrap(round(len(returns) ** (1 / 3)), returns, seed=0)
    low, high = bootstrap.conf_int(leads, 2000, method="percentile")
    return [
        f"{x:+.3f} [{a:+.2f}, {b:+.2f}]" for x, a, b in zip(leads(returns), low, high, strict=True)
    ]


def show_walks(
    title: str, walks: dict[str, dict[str, Any]], with_mean: bool = True
) -> list[Backtest]:
    """The Sharpe ratio, or under a benchmark the information ratio, net of 10 basis points."""
    columns = "Learned", "Tuned κI", "Markowitz", "Plain", "Less κI", "Less Markowitz", "Less plain"
    heading(title, "Data", "Traded", *columns, "Risk", "Plain's risk")
    results, figures = [], []
    for name, settings in walks.items():
        results.append(result := diffxi.backtest(**settings, **QUIET, leave_out="rules"))
        table, years = result.summary, result.returns.index.year
        ratio = "information_ratio" if "benchmark" in settings else "sharpe"
        risks = table.loc[["learned", "plain"], "volatility_to_cap"]
        # The summary leaves a ruined strategy's ratio blank, but the mean needs one.
        returns = result.active_returns[list(SHOWN)]
        figures.append([*(12**0.5 * returns.mean() / returns.std()).fillna(0), *risks])
        leads = (table.loc["learned"].filter(like=f"{ratio}_vs_{rival}") for rival in SHOWN[1:])
        cells = [f"{x:.2f}" for x in figures[-1]]
        cells[:4] = [
            "ruined" if k in result.ruined else x for k, x in zip(SHOWN, cells, strict=False)
        ]
        intervals = (
            "{:+.2f} [{:+.2f}, {:+.2f}]".format(*x) if x.notna().all() else "" for x in leads
        )
        show(name, f"{years[0]}–{years[-1]}", *cells[:4], *intervals, *cells[4:])
    if with_mean:
        means = np.mean(figures, 0)
        show(
            "Mean",
            "",
            *(f"{x:.3f}" for x in means[:4]),
            *mean_leads(results),
            *(f"{x:.2f}" for x in means[4:]),
        )
    return results


def long_only() -> None:
    walks = {
        f"{name}, N = {window}": {"returns": data(file), "window": window}
        for name, file in LONG_ONLY.items()
        for window in (12, 60)
    }
    results = show_walks("Long-only and fully invested: Sharpe ratios", walks)
    ratios = pd.DataFrame([result.summary["sharpe"] for result in results])
    for rival in ("min_variance", "equal_weight"):
        print(f"{rival} had the higher ratio in {(ratios[rival] > ratios['learned']).sum()} cases.")


def active_walks(mandate: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {"returns": diffxi.read_returns(data(file))[-600:], **ACTIVE_WALK, **mandate}
        for name, file in EIGHT_SETS.items()
    }


def neutral() -> None:
    show_walks("Market-neutral at 4% volatility: Sharpe ratios", active_walks(NEUTRAL))


def tracking() -> None:
    show_walks("3% tracking error to equal weight: information ratios", active_walks(TRACKING))


def desks() -> None:
    def files(folder: str, **names: str) -> dict[str, Any]:
        return {
            key: data(f"panels/{folder}/{name}")
            for key, name in {"returns": "returns.csv", **names}.items()
        }

    industries = files("industries49", benchmark="benchmark.csv", features="features.csv")
    stocks = files("stocks431", risk_model="risk_model") | {"window": 12, "history": 60}
    walks = {
        "Carry on 38 futures": files("futures38", estimates="carry.csv")
        | NEUTRAL
        | {"history": 180, "refit_every": 36},
        "49 industries, value-weighted": TRACKING | ACTIVE_WALK | industries,
        "431 stocks, market-neutral": stocks | NEUTRAL,
        "431 stocks, tracking": stocks | TRACKING,
    }
    show_walks("Forecasts, benchmarks and risk models from files", walks, with_mean=False)


def example() -> None:
    heading(
        "The example desk: the learned Ξ's lead in utility, points a year",
        "Seed",
        "Over Markowitz",
        "Over the tuned κI",
    )
    for seed in (0, *range(FIRST_SEED, FIRST_SEED + 10)):
        with tempfile.TemporaryDirectory() as folder:
            with contextlib.redirect_stdout(io.StringIO()):
                write_example(Path(folder), seed=seed)
            result = diffxi.backtest(config=Path(folder, "config.toml"), leave_out="rules", **QUIET)
        ours = result.summary.loc["learned"]
        leads = (
            100 * ours.filter(like=f"utility_vs_{rival}")
            for rival in ("markowitz", "tuned_identity")
        )
        show(seed, *("{:+.1f} [{:+.1f}, {:+.1f}]".format(*lead) for lead in leads))


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    parts = features, forecasts, noise, long_only, neutral, tracking, desks, example
    by_name = {part.__name__.replace("_", "-"): part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
