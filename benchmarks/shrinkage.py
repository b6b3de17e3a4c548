"""A learned Ξ against shrinking the forecasts, on a made-up market whose true means are known.

python benchmarks/shrinkage.py
"""

import logging

import numpy as np
import pandas as pd

import diffxi
from diffxi.data.market import feature_market, synthetic_market

ASSETS, TRAINING, FRESH = 40, 180, 240
SEEDS = range(3000, 3010)
SIGNAL = 0.012  # the standard deviation of the true means
MAX_WEIGHT = 0.2
BUCKETS = 5


def relative(table: pd.DataFrame) -> pd.DataFrame:
    return table.sub(table.mean(axis=1), axis=0)


def shrunk_by_regression(market: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Forecasts times their slope on the training returns, within each bucket of standard error."""
    forecasts, returns = relative(market["forecasts"]), relative(market["returns"]).to_numpy()
    stated = market["features"]["standard_error"].to_numpy().reshape(forecasts.shape)
    edges = np.quantile(stated[:TRAINING], np.arange(1, BUCKETS) / BUCKETS)
    buckets = np.digitize(stated, edges)
    x, y, bucket = (each[:TRAINING].ravel() for each in (forecasts.to_numpy(), returns, buckets))
    slopes = np.bincount(bucket, x * y) / np.bincount(bucket, x * x)
    return forecasts * slopes.clip(0, 1)[buckets]


def gaps_closed(seed: int) -> pd.Series:
    """On the fresh months, in percent of the way from Markowitz on forecasts to that on truth."""
    sigma = synthetic_market(ASSETS, 2000, seed).cov()
    cap = 1.15 * sigma.to_numpy().mean()
    market = feature_market(sigma, TRAINING + FRESH, signal=SIGNAL, seed=seed)
    forecasts, means = market["forecasts"], market["means"][TRAINING:]

    def markowitz(estimates: pd.DataFrame) -> np.ndarray:
        weights = diffxi.robust_weights(estimates[-FRESH:], 0, sigma, cap, max_weight=MAX_WEIGHT)
        return weights.numpy()

    def walk(estimates: pd.DataFrame, refine: bool = False) -> dict[str, pd.DataFrame]:
        return diffxi.backtest(
            market["returns"],
            estimates=estimates,
            features=market["features"],
            sigma=sigma,
            max_variance=cap,
            max_weight=MAX_WEIGHT,
            history=TRAINING,
            refit_every=FRESH,
            cost_bps=0,
            cross_check="never",
            refine_estimates=refine,
            leave_out="rules,plain,min_variance",
        ).weights

    shrunk = shrunk_by_regression(market)
    trust = SIGNAL**2 / (SIGNAL**2 + market["errors"] ** 2)
    ideal = trust * (forecasts - means.stack().mean())
    on_forecasts = walk(forecasts)
    refined = walk(forecasts, refine=True)
    weights = {
        "The tuned κI": on_forecasts["tuned_identity"],
        "The learned Ξ": on_forecasts["learned"],
        "Shrinking by regression": markowitz(shrunk),
        "Shrinking by regression, then the learned Ξ": walk(shrunk)["learned"],
        "`--refine-estimates`, with no Ξ": refined["markowitz"],
        "`--refine-estimates`": refined["learned"],
        "Shrinking by the errors' true sizes": markowitz(ideal),
    }
    earned = pd.Series({name: (means * held).sum().sum() for name, held in weights.items()})
    least, most = ((means * markowitz(each)).sum().sum() for each in (forecasts, means))
    return 100 * (earned - least) / (most - least)


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    results = pd.DataFrame(map(gaps_closed, SEEDS))
    print("| Method | Gap closed, %: mean | Least | Most |\n|---|--:|--:|--:|")
    for name, closed in results.items():
        print(f"| {name} | {closed.mean():z.0f} | {closed.min():z.0f} | {closed.max():z.0f} |")
