"""When learning helps and when it does not, with default settings throughout.

    DIFFXI_DATA=FOLDER python benchmarks/learning.py [forecasts] [walk-forward] [forced]

FOLDER holds GICS_returns.csv and Kenneth French's 10 and 49 industry portfolios.
"""

import logging
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import diffxi
from diffxi.data.market import forecast_market

MONTHS, FRESH_TRIALS = 720, 20_000
FIRST_SEED = 2000  # defaults were chosen on lower seeds
FORCED = ("return-variance", "estimate-variance", "free")
WALKS = {
    "11 sectors": ("GICS_returns.csv", {"periods_per_year": 12}),
    "10 industries": ("10_Industry_Portfolios.CSV", {}),
    "49 industries": ("49_Industry_Portfolios.CSV", {}),
}


def data(name: str) -> Path:
    return Path(os.environ["DIFFXI_DATA"], name)


def gap_closed(learned: diffxi.LearnedXi, forecasts: pd.DataFrame, means: pd.DataFrame) -> float:
    def earned(estimates: pd.DataFrame, xi: object) -> float:
        weights = diffxi.robust_weights(estimates, xi, learned.sigma, learned.max_variance)
        return float((weights.numpy() * means.to_numpy()).sum(1).mean())

    markowitz = earned(forecasts, 0)
    return 100 * (earned(forecasts, learned.xi) - markowitz) / (earned(means, 0) - markowitz)


def one_seed(sigma: pd.DataFrame, quality: str, seed: int) -> tuple[float, bool, bool]:
    """The gap closed on fresh trials, whether κI was left behind, and whether a win was claimed."""
    noisy = np.random.default_rng(seed).permutation(len(sigma)) < 5
    noise = {"uneven": np.where(noisy, 0.06, 0.004), "even": 0.02, "pure noise": 0.02}[quality]
    signal = 0.0 if quality == "pure noise" else 0.012
    returns, forecasts, _ = forecast_market(sigma, noise, MONTHS, signal=signal, seed=seed)
    learned = diffxi.fit(returns, forecasts, periods_per_year=12)
    _, *fresh = forecast_market(sigma, noise, FRESH_TRIALS, signal=signal, seed=10**6 + seed)
    closed = gap_closed(learned, *fresh) if signal else np.nan
    return closed, learned.origin.candidate != "identity", learned.origin.beat_tuned_identity


def forecasts() -> None:
    sigma = diffxi.read_returns(data("GICS_returns.csv")).cov()
    print("| Forecasts | Seeds | Gap closed %: mean (least) | Freer than κI | Win claimed |")
    print("|---|--:|--:|--:|--:|")
    for quality, seeds in (("uneven", 8), ("uneven", 40), ("even", 20), ("pure noise", 100)):
        results = [one_seed(sigma, quality, FIRST_SEED + seed) for seed in range(seeds)]
        closed, freer, wins = np.transpose(results)
        gap = "no gap" if np.isnan(closed).all() else f"{closed.mean():.1f} ({closed.min():.1f})"
        print(f"| {quality} | {seeds} | {gap} | {freer.sum():.0f} | {wins.sum():.0f} |", flush=True)


def walk_forward() -> None:
    shown = ["learned", "tuned_identity", "markowitz", "paper_rule", "equal_weight"]
    print(f"| Data | N | {' | '.join(shown)} | Lead over κI [95%] | Freer refits | Seconds |")
    print("|---|" + "--:|" * (len(shown) + 4))
    rows = []
    for name, (file, options) in WALKS.items():
        for window in (12, 60):
            start = time.perf_counter()
            result = diffxi.backtest(data(file), window=window, **options)
            summary, seconds = 100 * result.summary.drop(columns="per"), time.perf_counter() - start
            lead, low, high = summary.loc["learned"].filter(like="return_vs_tuned_identity")
            rows.append([*summary.loc[shown, "return"], lead])
            print(
                f"| {name} | {window} | {' | '.join(f'{x:.2f}' for x in rows[-1][:-1])} "
                f"| {lead:+.2f} [{low:+.2f}, {high:+.2f}] "
                f"| {(result.refits['candidate'] != 'identity').sum()} of {len(result.refits)} "
                f"| {seconds:.0f} |",
                flush=True,
            )
    *returns, lead = np.mean(rows, 0)
    print(f"| Mean | | {' | '.join(f'{x:.2f}' for x in returns)} | {lead:+.2f} | | |")


def forced() -> None:
    """What each candidate would have earned over the tuned κI, had validation always chosen it."""
    print(f"| Data | N | {' | '.join(FORCED)} |\n|---|" + "--:|" * (len(FORCED) + 1))
    rows = []
    for name, (file, options) in WALKS.items():
        for window in (12, 60):
            results = (
                diffxi.backtest(data(file), window=window, candidate=c, **options) for c in FORCED
            )
            rows.append(
                [
                    1200 * (r.returns["learned"] - r.returns["tuned_identity"]).mean()
                    for r in results
                ]
            )
            print(
                f"| {name} | {window} | {' | '.join(f'{x:+.2f}' for x in rows[-1])} |", flush=True
            )
    print(f"| Mean | | {' | '.join(f'{x:+.2f}' for x in np.mean(rows, 0))} |")


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    parts = {"forecasts": forecasts, "walk-forward": walk_forward, "forced": forced}
    for part in sys.argv[1:] or parts:
        parts[part]()
