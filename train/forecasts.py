"""Learn how far to trust your own forecasts, asset by asset, and get next month's weights.

    python train/forecasts.py [RETURNS FORECASTS]

With no files it makes some up, in runs/example/: good forecasts for four assets and poor for four.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import diffxi


def write_example(folder: Path) -> tuple[Path, Path]:
    rng, names = (
        np.random.default_rng(0),
        [f"{kind} {n}" for kind in ("Good", "Poor") for n in "ABCD"],
    )
    dates = pd.date_range("1965-01-31", periods=721, freq="ME", name="date")
    means = pd.DataFrame(rng.normal(0.01, 0.015, (721, 8)), dates, names)
    returns = means + rng.normal(0, 0.04, (721, 1)) + rng.normal(0, 0.03, (721, 8))
    forecasts = means + rng.normal(0, [0.004] * 4 + [0.06] * 4, (721, 8))
    folder.mkdir(parents=True, exist_ok=True)
    # The last forecast is for a month that has no return yet.
    returns[:-1].to_csv(folder / "returns.csv")
    forecasts.to_csv(folder / "forecasts.csv")
    return folder / "returns.csv", folder / "forecasts.csv"


returns, forecasts = sys.argv[1:] or write_example(Path("runs/example"))
learned = diffxi.fit(returns, forecasts)
table = pd.DataFrame({"sqrt_xi": learned.xi**0.5})
if learned.next_estimate is not None:
    table = table.assign(
        forecast=learned.next_estimate, weight=learned.weights(learned.next_estimate)
    )
print(table.round(4), learned.verdict, sep="\n\n")
