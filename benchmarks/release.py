"""Today's code beside an earlier commit's, each in processes of its own, taking turns.

    DIFFXI_DATA=FOLDER python benchmarks/release.py COMMIT [layer] [demo] [runs]

Both sides run today's benchmarks, on their own copy of the package.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROOT = Path(__file__).parent.parent
Times = dict[str, float]


def time_layer() -> Times:
    """Every case of `layer.py` on the default backend. Of the sweep, one cell in five."""
    import itertools

    import layer
    import problems

    cases = {name: build() for name, (build, _) in layer.CASES.items()}
    cases["Desk, 3,000 assets"] = layer.cases.desk(3000, 50, 16)
    cases |= {f"1,000 assets: {name}": terms for name, terms in problems.wide(1000).items()}
    for assets, (batches, _) in layer.SWEEP_SIZES.items():
        for values in list(itertools.product(*layer.SWEEP.values()))[::5]:
            whole = problems.swept(assets, max(batches), *values)
            for rows in batches:
                cases[f"Sweep, {assets} × {rows}, {values}"] = layer.cases.first_rows(whole, rows)
    times = {}
    for name, terms in cases.items():
        terms = terms | {"mu_hat": terms["mu_hat"].reshape(-1, len(terms["xi"]))}
        work = partial(layer.both_passes, layer.ours(), terms)
        work()
        times[name] = statistics.median(layer.calls(work, 0.05 if "Sweep" in name else 0.4))
    return times


def time_demo() -> Times:
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-m", "diffxi.train", "--out", Path(empty, "run")]
        start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": empty}
        subprocess.run(command, env=environment, check=True, capture_output=True, cwd=empty)
        return {"The first demo, on an empty cache": time.perf_counter() - start}


def time_runs() -> Times:
    import scale

    return {
        case: scale.fit_figures(part, case)[0] for part in scale.FITS for case in scale.FITS[part]
    }


PARTS: dict[str, tuple[Callable[[], Times], int]] = {
    "layer": (time_layer, 2),
    "demo": (time_demo, 1),
    "runs": (time_runs, 1),
}


def unpack(commit: str, folder: str) -> None:
    """With today's made-up cases, so that both sides get the same problems."""
    archive = subprocess.check_output(["git", "archive", commit, "diffxi"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    Path(folder, "diffxi/checking").mkdir(exist_ok=True)
    cases = "diffxi/checking/cases.py"
    Path(folder, cases).write_bytes((ROOT / cases).read_bytes())


def apart(part: str, package: Path | str) -> Times:
    command = [sys.executable, __file__, "--measure", part]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output(command, env=environment))


def main(commit: str, *parts: str) -> None:
    print(f"| Case | {commit}, ms | Today, ms | Times as fast |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, folder)
        for part in parts or PARTS:
            rounds = [[apart(part, each) for each in (folder, ROOT)] for _ in range(PARTS[part][1])]
            for case in rounds[0][0]:
                then, now = (statistics.median(each[k][case] for each in rounds) for k in (0, 1))
                print(
                    f"| {case} | {1e3 * then:,.2f} | {1e3 * now:,.2f} | {then / now:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(PARTS[sys.argv[2]][0]()))
    else:
        main(*sys.argv[1:])
