"""Time and peak memory of whole training runs, each in a process of its own.

    DIFFXI_DATA=FOLDER python benchmarks/scale.py

FOLDER holds GICS_returns.csv and orlib/sp457_weekly_prices.csv.
"""

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIMULATED = {"trials": "simulated"}
CASES = {
    "457 stocks, historical": ("stocks", {}),
    "457 stocks, historical, singular Σ": ("stocks", {"covariance": "sample"}),
    "457 stocks, simulated, singular Σ": ("stocks", SIMULATED | {"covariance": "sample"}),
    "1,000 synthetic assets, historical": ("synthetic", {}),
    "1,000 synthetic assets, simulated": ("synthetic", SIMULATED),
    "11 sectors, 4,096 trials a step": ("sectors", SIMULATED | {"batch_size": 4096}),
    "11 sectors, 40,960 trials a step": ("sectors", SIMULATED | {"batch_size": 40960}),
    "11 sectors, 4,096 trials, 3,000 steps": (
        "sectors",
        SIMULATED | {"batch_size": 4096, "steps": 3000},
    ),
}


def data(name: str) -> Path:
    return Path(os.environ["DIFFXI_DATA"], name)


def measure(case: str) -> None:
    import diffxi
    from diffxi.data.market import synthetic_market

    logging.getLogger("diffxi").setLevel(logging.ERROR)
    source, settings = CASES[case]
    returns = {
        "stocks": lambda: diffxi.read_returns(data("orlib/sp457_weekly_prices.csv")).iloc[:, 1:],
        "synthetic": lambda: synthetic_market(1000),
        "sectors": lambda: data("GICS_returns.csv"),
    }[source]()
    diffxi.fit(steps=1, held_out_trials=2)  # imports, and the solver's cache
    start = time.perf_counter()
    verdict = diffxi.fit(returns, **settings).verdict
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps([time.perf_counter() - start, peak, verdict.split(";")[0].split(". ")[0]]))


def seconds_for_command() -> float:
    """The paper's run from start to exit, report included."""
    flags = ["--trials", "simulated", "--window", "24", "--max-variance", "0.002"]
    command = [sys.executable, "-m", "diffxi.train", data("GICS_returns.csv"), *flags]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([*command, "--out", folder], check=True, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    print(f"The paper's command, best of 3: {min(seconds_for_command() for _ in range(3)):.1f} s\n")
    print("| Run | Seconds | Peak GB | Verdict |\n|---|--:|--:|---|")
    for case in CASES:
        seconds, peak, verdict = json.loads(
            subprocess.check_output([sys.executable, __file__, case])
        )
        print(f"| {case} | {seconds:.1f} | {peak:.2f} | {verdict} |", flush=True)


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
