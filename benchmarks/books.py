"""Limits on names and sizes beside SCIP and Clarabel, and views beside Bayes' rule.

    DIFFXI_DATA=FOLDER python benchmarks/books.py [small] [large] [allocation] [views]

FOLDER holds orlib/. `whole_runs.py names` times a backtest under a limit on names.
"""

import logging
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import peers
import problems
from peers import Terms

import diffxi
from diffxi.checking import cases
from diffxi.data.market import synthetic_market

sys.path.append(str(Path(__file__).parent.parent))
from tests import view_markets
from tests.solvers.mixed_integer import exact, objective, searched, varied

SCIP_SECONDS = 40
OPTIMAL = 5e-7  # of a return, which is as near as SCIP's own tolerances reach


def median_seconds(work: Callable[[], object], rounds: int = 5) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    work()
    return statistics.median(once() for _ in range(rounds))


def small() -> None:
    """The search was developed on the seeds from 1,000 on, and the others are fresh."""
    for first in (0, 1000):
        beside_scip(range(first, first + 100))


def beside_scip(seeds: range) -> None:
    stated = [varied(seed) for seed in seeds]
    answers = joblib.Parallel(-1)(joblib.delayed(exact)(*each, 10) for each in stated)
    best = np.array(
        [objective(x.weights, terms) for x, (terms, _) in zip(answers, stated, strict=True)]
    )
    found = np.array([objective(searched(*each)[0], each[0]) for each in stated])
    worst = ((best - found) / abs(best))[best - found > OPTIMAL]
    print(
        f"Seeds from {seeds[0]}: as good as SCIP on {len(seeds) - len(worst)} of {len(seeds)} "
        f"problems, of which it proved {sum(x.is_proven for x in answers)}. Shortfalls from its "
        f"objective: {', '.join(f'{x:.1%}' for x in sorted(worst)) or 'none'}.",
        flush=True,
    )


def one_row(terms: Terms) -> Terms:
    rows = {name: terms[name][0] for name in ("mu_hat", "holdings") if name in terms}
    return {k: x.numpy() if hasattr(x, "numpy") else x for k, x in (terms | rows).items()}


def large_cases() -> Iterator[tuple[str, Terms, int]]:
    for name, assets in (("hangseng31", 31), ("sp98", 98), ("nikkei225", 225)):
        terms = one_row(problems.paper(name, assets, 1)) | {"min_weight": 0.0, "max_weight": 1.0}
        yield name, terms, 10
    yield "Desk of 500", one_row(wide_desk()), 50


def wide_desk() -> Terms:
    """A tracking error of 5%, and active weights of 5 points, which 50 names can meet."""
    terms = cases.desk(500, 20, 1)
    limits = {"min_weight": 0.0, "max_weight": terms["benchmark"] + 0.05}
    return terms | limits | {"max_variance": 0.05**2 / 12}


def large() -> None:
    """Gains are over the benchmark's expected return, or else over equal weight's objective."""
    print("| Problem | Names | Share of SCIP's gain | Ours, ms | SCIP to 1%, s | Times as fast |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, terms, count in large_cases():
        limits, assets = {"max_names": count}, len(terms["xi"])
        base = float(terms["mu_hat"] @ terms.get("benchmark", np.full(assets, 1 / assets)))
        base = base if "benchmark" in terms else objective(np.full(assets, 1 / assets), terms)
        ours = objective(searched(terms, limits)[0], terms) - base
        seconds, scip = (
            median_seconds(partial(searched, terms, limits)),
            exact(terms, limits, SCIP_SECONDS),
        )
        gains = [(when, objective(x, terms) - base) for when, x in scip.history]
        best = max([ours, *(gain for _, gain in gains)])
        near = next((when for when, gain in gains if gain >= best - 0.01 * abs(best)), None)
        share = f"{ours / gains[-1][1]:.4f}" if gains else "it found none"
        names = f"{count} of {int((diffxi.robust_weights(**terms) > 1e-9).sum())}"
        sign, when = ("", near) if near else ("> ", SCIP_SECONDS)
        print(
            f"| {name} | {names} | {share} | {1e3 * seconds:.1f} | {sign}{when:.2f} | "
            f"{sign}{when / seconds:,.0f} |",
            flush=True,
        )


def allocation() -> None:
    """All of `allocate`, which also searches without Ξ, against what Clarabel itself reports."""
    returns = synthetic_market(500, 120)
    book = {"benchmark": "equal", "max_tracking_error": 0.05, "cost_bps": 10, "cost_aversion": 1}
    learned = diffxi.fit(returns, **book, factors=20, steps=2, cross_check="never")
    work = partial(diffxi.allocate, learned, holdings=learned.benchmark, max_names=50)
    terms = learned.problem().keywords(learned.xi.to_numpy(), None)
    tensor = learned.policy.engine.tensor
    terms = {name: terms[name] for name in ("sigma", "benchmark", "min_weight", "max_weight")}
    terms |= {"mu_hat": tensor([learned.next_estimate]), "xi": tensor(learned.xi), "cost": 0.001}
    terms |= {"max_variance": learned.max_variance, "holdings": tensor([learned.benchmark])}
    clarabel = statistics.median(peers.clarabel(terms, 0)[0] for _ in range(5))
    seconds = median_seconds(work)
    print(
        f"From 500 names to {np.count_nonzero(work().weights)}: {1e3 * seconds:.0f} ms, or "
        f"{seconds / clarabel:.1f} of Clarabel's solves at {1e3 * clarabel:.1f} ms."
    )


def views() -> None:
    """The method was developed on the seeds from 1,000 on."""
    markets = map(view_markets.market, range(200))
    outcomes = joblib.Parallel(-1)(joblib.delayed(x.outcomes)(held_out_trials=10) for x in markets)
    samples = (
        pd.DataFrame(outcomes).sample(frac=1, replace=True, random_state=k) for k in range(200)
    )
    errors = pd.DataFrame(map(view_markets.gap_closed, samples)).std()
    print("| Rule | Gap closed, % |\n|---|--:|")
    for rule, share in view_markets.gap_closed(outcomes).items():
        print(f"| {rule} | {100 * share:.1f} ± {100 * errors[rule]:.1f} |")


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    by_name = {part.__name__: part for part in (small, large, allocation, views)}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
