"""Whole backtests and sweeps, from start to exit, beside an earlier commit's. For Linux.

    python benchmarks/whole_runs.py COMMIT [PART ...]

The parts are example, wide, names, kernels, launches, sweep and noise. Memory is the peak of the
proportional set size, summed over a command's processes.
"""

import contextlib
import itertools
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import tomli_w
import torch
from release import ROOT, unpack

import diffxi
from diffxi.data.example import example_desk
from diffxi.solvers.cuda_backend import offload, solver, trial
from diffxi.solvers.numba_backend import CpuSolver
from diffxi.training import devices

FLAGS = "--cost-aversion", "1", "--refit-every", "12"
GRID = {
    "max_turnover": [0.3, 0.6, 1.2],
    "cost_aversion": [0.5, 1, 2, 4],
    "max_active_weight": [0.02, 0.04],
}


class Bench:
    """A folder with the earlier package and the desks."""

    def __init__(self, commit: str, folder: str) -> None:
        self.commit, self.folder = commit, Path(folder)
        unpack(commit, folder)

    def desk(self, **sizes: int) -> Path:
        config = self.folder / f"desk{sizes.get('assets', '')}/config.toml"
        if not config.exists():
            desk = example_desk(**sizes)
            for name, table in desk.tables.items():
                (path := config.parent / name).parent.mkdir(parents=True, exist_ok=True)
                (table.to_parquet if path.suffix == ".parquet" else table.to_csv)(path)
            config.write_text(tomli_w.dumps(desk.config))
        return config

    def wide_desk(self) -> Path:
        """3,000 names that come and go, 50 factors, sectors, costs and a turnover limit."""
        return self.desk(assets=3000, months=240, factors=50)

    def timed(
        self, package: Path, *arguments: object, is_watched: bool = False
    ) -> tuple[float, float]:
        """Seconds and, if it is watched, gigabytes."""
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "diffxi", *map(str, arguments), "--out", out]
            start, peak = time.perf_counter(), 0
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = psutil.Popen(command, cwd=package, **quiet)
            while is_watched and process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    family = process, *process.children(recursive=True)
                    peak = max(peak, sum(each.memory_full_info().pss for each in family))
                time.sleep(0.5)
            if process.wait():
                raise SystemExit(f"{' '.join(command)} failed")
            return time.perf_counter() - start, peak / 2**30

    def in_turns(self, rounds: int, **entrants: tuple) -> None:
        """Each entrant is a package and its arguments."""
        times = [[self.timed(*each)[0] for each in entrants.values()] for _ in range(rounds)]
        medians = np.median(times, 0)
        for name, own, median in zip(entrants, np.transpose(times), medians, strict=True):
            print(
                f"{name}: {median:.1f} s, at worst {own.max():.1f}. The first takes "
                f"{medians[0] / median:.2f} times as long.",
                flush=True,
            )

    def example(self) -> None:
        """A first backtest of a kind of mandate is checked against cvxpylayers, as `always` is."""
        command = "backtest", "--config", self.desk(), *FLAGS
        for package in (self.folder, ROOT):  # which compiles the kernels
            self.timed(package, *command, "--end", "2003")
        checked = ROOT, *command, "--cross-check", "always"
        self.in_turns(
            3, earlier=(self.folder, *command), today=(ROOT, *command), first_time=checked
        )

    def wide(self) -> None:
        command = "backtest", "--config", self.wide_desk(), *FLAGS
        for name, package in (("earlier", self.folder), ("today", ROOT)):
            seconds, memory = self.timed(package, *command, is_watched=True)
            print(f"3,000 names, {name}: {seconds:.0f} s, {memory:.2f} GB", flush=True)

    def names(self) -> None:
        command = ROOT, "backtest", "--config", self.desk()
        self.in_turns(1, thirty_names=(*command, "--max-names", 30), any_number=command)

    def kernels(self) -> None:
        """On one core, so that no process is forked. The report is counted, and imports are not."""
        spent, launch = [], CpuSolver.launch

        def timed(*arguments: object) -> None:
            start = time.perf_counter()
            launch(*arguments)
            spent.append(time.perf_counter() - start)

        with (
            mock.patch.object(CpuSolver, "launch", timed),
            mock.patch("diffxi.cores.thread_count", return_value=1),
            mock.patch.object(CpuSolver, "workers", return_value=1),
        ):
            for end, out in (("2003", "warm"), (None, "timed")):
                spent.clear()
                start = time.perf_counter()
                diffxi.backtest(config=self.desk(), end=end, out=self.folder / out)
        seconds = time.perf_counter() - start
        print(f"Kernels take {sum(spent):.1f} s of {seconds:.1f}: {sum(spent) / seconds:.0%}.")

    def launches(self) -> None:
        """What would be launched on a stand-in for an H100. The CPU does the work."""
        for name, config in (("Example", self.desk()), ("3,000 names", self.wide_desk())):
            with counting_device() as counts:
                diffxi.backtest(config=config, device="auto", cross_check="never")
            print(f"{name}: {dict(counts)}", flush=True)

    def sweep(self) -> None:
        """Three of the 24 backtests are timed by each package, and stand for them all."""
        grid = [f"--grid={key}={','.join(map(str, values))}" for key, values in GRID.items()]
        seconds, _ = self.timed(ROOT, "sweep", "--config", self.desk(), *grid)
        some = list(itertools.product(*GRID.values()))[3::8]
        for name, package in (("earlier", self.folder), ("today", ROOT)):
            flags = (
                [f"--{k.replace('_', '-')}={x}" for k, x in zip(GRID, own, strict=True)]
                for own in some
            )
            each = statistics.mean(
                self.timed(package, "backtest", "--config", self.desk(), *x)[0] for x in flags
            )
            print(
                f"A sweep of 24 takes {seconds:.0f} s: {seconds / 24 / each:.2f} of 24 backtests, "
                f"{name}, at {each:.1f} s.",
                flush=True,
            )

    def noise(self) -> None:
        grid = {
            "window": [2, 3, 4, 6, 9, 12, 15, 18, 21, 24],
            "max_weight": [0.15, 0.2, 0.3, 0.5, 1.0],
        }
        settings = {
            "history": 48,
            "refit_every": 24,
            "steps": 2,
            "leave_out": "rules,tuned_identity",
        }
        dates, claims, flattered = pd.date_range("2000-01-31", periods=144, freq="ME"), 0, 0
        for seed in range(20):
            returns = pd.DataFrame(
                np.random.default_rng(seed).normal(0, 0.05, (len(dates), 10)), dates
            )
            result = diffxi.sweep(returns, grid=grid, cross_check="never", **settings)
            claims += result.won
            flattered += any(
                run.lead("utility", "learned", "equal_weight").low > 0 for run in result.runs
            )
        print(f"On noise, {claims} of 20 sweeps of 50 claim a win. Some run does in {flattered}.")


@contextlib.contextmanager
def counting_device() -> Iterator[Counter[str]]:
    counts, gpu, run = Counter[str](), torch.device("cuda", 0), CpuSolver.run

    def served(calls: list, device: torch.device) -> None:
        jobs = [offload._CUDA.job(call, device) for call in calls]
        for entry in {job.entry for job in jobs}:
            counts["launches"] += max(
                len(list(solver._windows(x))) for x in jobs if x.entry == entry
            )
        counts["waits"] += 1
        for call in calls:
            counts["rows on the GPU"] += call.problem.rows
            run(CpuSolver(), call)

    def counted(own: CpuSolver, call: object) -> None:
        counts["rows on the CPU"] += call.problem.rows
        run(own, call)

    stand_ins = [
        (offload, "served", served),
        (CpuSolver, "run", counted),
        (solver, "_kernel", lambda *_: SimpleNamespace(resident_warps=132 * 8)),
        (solver, "working_memory", lambda _: 2**34),
        (torch.cuda, "get_device_properties", lambda _: SimpleNamespace(major=9, minor=0)),
        (torch.cuda, "is_available", lambda: True),
        (torch.cuda, "device_count", lambda: 1),
        (devices, "present_device", lambda kind: gpu if kind == "cuda" else torch.device(kind)),
        (devices, "spare_memory", lambda _: 2**34),
        (trial, "known_verdict", lambda _: trial.PASSED),
        (trial, "has_passed", lambda _: True),
    ]
    with contextlib.ExitStack() as stack:
        for each in stand_ins:
            stack.enter_context(mock.patch.object(*each))
        yield counts


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(sys.argv[1], folder)
        for part in sys.argv[2:] or [
            "example",
            "wide",
            "names",
            "kernels",
            "launches",
            "sweep",
            "noise",
        ]:
            getattr(bench, part)()
