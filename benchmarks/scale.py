"""Time and peak memory of training, each in a process of its own.

    DIFFXI_DATA=FOLDER python benchmarks/scale.py [historical] [simulated]

FOLDER holds GICS_returns.csv, 49_Industry_Portfolios.CSV and orlib/sp457_weekly_prices.csv.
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
LARGE_BATCH = SIMULATED | {"batch_size": 4096}
SHORTS = {"window": 52, "candidate": "identity", "min_weight": -0.02}
FITS = {
    "historical": {
        "49 industries, 1,120 months": ("industries", {}),
        "500 synthetic assets, 240 months": ("500", {}),
        "1,000 synthetic assets, 360 months": ("1000", {}),
        "457 stocks, 290 weeks": ("stocks", {}),
        "457 stocks, singular Σ": ("stocks", {"covariance": "sample"}),
        "457 stocks, shorts to −2%, κI": ("stocks", SHORTS),
    },
    "simulated": {
        "457 stocks, simulated, singular Σ": ("stocks", SIMULATED | {"covariance": "sample"}),
        "1,000 synthetic assets, simulated": ("1000", SIMULATED),
        "11 sectors, 4,096 trials a step": ("sectors", LARGE_BATCH),
        "11 sectors, 40,960 trials a step": ("sectors", SIMULATED | {"batch_size": 40960}),
        "11 sectors, 4,096 trials, 3,000 steps": ("sectors", LARGE_BATCH | {"steps": 3000}),
    },
}


def data(name: str) -> Path:
    return Path(os.environ["DIFFXI_DATA"], name)


def time_fit(part: str, case: str) -> None:
    print(json.dumps(fit_figures(part, case)))


def fit_figures(part: str, case: str) -> list:
    """Seconds, CPU seconds, peak kilobytes, and the gap that was closed."""
    import diffxi
    from diffxi.data.market import synthetic_market

    logging.getLogger("diffxi").setLevel(logging.ERROR)
    source, settings = FITS[part][case]
    returns = {
        "stocks": lambda: diffxi.read_returns(data("orlib/sp457_weekly_prices.csv")).iloc[:, 1:],
        "500": lambda: synthetic_market(500, 240),
        "1000": lambda: synthetic_market(1000),
        "sectors": lambda: data("GICS_returns.csv"),
        "industries": lambda: data("49_Industry_Portfolios.CSV"),
    }[source]()
    diffxi.fit(synthetic_market(4, 60), steps=1)  # imports, and the solver's cache
    start, work = time.perf_counter(), time.process_time()
    verdict = diffxi.fit(returns, **settings).verdict
    seconds = time.perf_counter() - start, time.process_time() - work
    gap = verdict.split(";")[0] if part == "simulated" else ""
    return [*seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, gap]


def time_command(*arguments: object) -> tuple[float, float, int]:
    """From start to exit, report included: seconds, CPU seconds and peak kilobytes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "diffxi", *map(str, arguments), "--out", folder]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed")
        return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss


def apart(function: str, *arguments: str) -> bytes:
    return subprocess.check_output([sys.executable, __file__, function, *arguments])


def show(name: str, seconds: float, work: float, kilobytes: int, note: str = "") -> None:
    print(f"| {name} | {seconds:.1f} | {work:.1f} | {kilobytes / 2**20:.2f} | {note} |", flush=True)


def main(parts: list[str]) -> None:
    print("| Run | Seconds | CPU seconds | Peak GB | |\n|---|--:|--:|--:|---|")
    if "simulated" in parts:
        flags = "--trials", "simulated", "--window", 24, "--max-variance", 0.002
        runs = (time_command("train", data("GICS_returns.csv"), *flags) for _ in range(3))
        show("The paper's command, median of 3", *sorted(runs)[1])
    for part in parts:
        for case in FITS.get(part, ()):
            show(case, *json.loads(apart("time_fit", part, case)))


if __name__ == "__main__":
    if sys.argv[1:2] == ["time_fit"]:
        time_fit(*sys.argv[2:])
    else:
        main(sys.argv[1:] or list(FITS))
