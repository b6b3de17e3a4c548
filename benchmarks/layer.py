"""The layer beside cvxpylayers and Clarabel, on the same problems, in one run.

    DIFFXI_DATA=FOLDER python benchmarks/layer.py [PART ...] [--device cuda]

Every time is the median of ordinary calls of `robust_weights`, with default threads and no warm
start. FOLDER holds GICS_returns.csv and orlib/. Without it, made-up markets stand in for those.
"""

import argparse
import itertools
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import peers
import problems
import torch
from peers import Layer, Terms

import diffxi
from diffxi.checking import cases
from diffxi.problem import Route

# Each case's problem, and the rows that the peer gets. A peer's time is linear in its rows.
CASES: dict[str, tuple[Callable[[], Terms], int]] = {
    "Desk, 100 assets, 5 factors": (partial(cases.desk, 100, 5, 1024), 64),
    "Desk, 500 assets, 20 factors": (partial(cases.desk, 500, 20, 256), 8),
    "Paper, 11 sectors": (partial(problems.paper, "sectors", 11, 4096), 1024),
    "Paper, 31 assets": (partial(problems.paper, "hangseng31", 31, 4096), 256),
    "Paper, 98 assets": (partial(problems.paper, "sp98", 98, 1024), 64),
    "Paper, 225 assets": (partial(problems.paper, "nikkei225", 225, 1024), 8),
    "Desk, 100 assets, one row": (partial(cases.desk, 100, 5, 1), 1),
    "Paper, 11 sectors, one row": (partial(problems.paper, "sectors", 11, 1), 1),
}
# The sweep's numbers of assets, each with its batches and the most rows that the peer gets.
SWEEP_SIZES = {
    11: ((1, 64, 1024), 64),
    50: ((1, 64, 1024), 16),
    225: ((1, 64, 512), 2),
    500: ((64,), 2),
}
SWEEP_ROUNDS = {11: 9, 50: 5, 225: 3, 500: 1}  # short calls are noisier, and cheaper to repeat
SWEEP = {
    "market": (True, False),
    "shorts": (False, True),
    "cap": ("tight", "usual", "slack"),
    "trust": (0.01, 2, 20),
}
# The market-neutral desk's assets and factors, each with its rows and those that the peer gets.
IMPACT_SIZES = {(100, 5): (1024, 64), (500, 20): (256, 8)}
IMPACT_SWEEP = {"fund": (0.01, 1, 100), "risk": ("aversion", "cap"), "start": ("invested", "cash")}


def ours(backend: str = "auto", device: str = "cpu") -> Layer:
    return lambda terms: diffxi.robust_weights(
        **terms | {"mu_hat": terms["mu_hat"].to(device)}, backend=backend
    )


@cache
def _slope(shape: torch.Size, device: torch.device) -> torch.Tensor:
    return torch.arange(shape[-1], dtype=torch.float64, device=device).cos().expand(shape)


def both_passes(layer: Layer, terms: Terms) -> tuple[torch.Tensor, torch.Tensor]:
    """The weights, and the gradient in ξ of a fixed linear function of them."""
    xi = terms["xi"].detach().requires_grad_()
    weights = layer(terms | {"xi": xi})
    weights.backward(_slope(weights.shape, weights.device))
    return weights.detach().cpu(), xi.grad


def calls(work: Callable[[], object], seconds: float) -> list[float]:
    """The times of as many calls as fit, and of at least one."""
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return times


def medians_a_row(entrants: list[tuple[Layer, Terms]], rounds: int, seconds: float) -> list[float]:
    """Taking turns spreads the machine's slow spells over all entrants."""
    times: list[list[float]] = [[] for _ in entrants]
    for _ in range(rounds):
        for own, (layer, terms) in zip(times, entrants, strict=True):
            own += calls(partial(both_passes, layer, terms), seconds)
    return [
        statistics.median(own) / len(terms["mu_hat"])
        for own, (_, terms) in zip(times, entrants, strict=True)
    ]


def errors_of(layers: list[Layer], terms: Terms) -> list[str]:
    """In a weight, and relative in the gradient, against SCS at 1e-12 where that is affordable."""
    if len(terms["xi"]) > 100:
        return ["" for _ in layers]
    weights, gradient = both_passes(peers.cone_layer(terms, "DIFFCP", 1e-12), terms)
    return [
        f"{(x - weights).abs().max():.0e}, {(slope - gradient).norm() / gradient.norm():.0e}"
        for x, slope in (both_passes(layer, terms) for layer in layers)
    ]


def compare_cases(device: str) -> None:
    print(
        "| Case | Rows | auto, µs | torch, µs | Moreau, µs | Moreau ÷ auto | Moreau ÷ torch "
        "| auto's errors | Moreau's |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name, (build, peer_rows) in CASES.items():
        terms = build()
        moreau = peers.cone_layer(terms, "MOREAU")
        errors = errors_of([ours("auto", device), moreau], cases.first_rows(terms, 2))
        entrants = [(ours(backend, device), terms) for backend in ("auto", "torch")]
        entrants.append((moreau, cases.first_rows(terms, peer_rows)))
        auto, on_torch, peer = medians_a_row(entrants, 3, 0.3)
        times = " | ".join(f"{1e6 * each:,.2f}" for each in (auto, on_torch, peer))
        print(
            f"| {name} | {len(terms['mu_hat']):,} | {times} | {peer / auto:,.1f} "
            f"| {peer / on_torch:,.1f} | {errors[0]} | {errors[1]} |",
            flush=True,
        )
    terms = cases.desk(3000, 50, 16)
    theirs = [peers.clarabel(terms, row) for row in range(5)]
    peer = statistics.median(seconds for seconds, _ in theirs)
    error = np.abs(ours()(terms)[:5].numpy() - [weights for _, weights in theirs]).max()
    print(f"\n3,000 assets, 50 factors, forward: Clarabel {1e3 * peer:.0f} ms, {error:.0e} apart.")
    for rows in (16, 1):
        own = statistics.median(calls(partial(ours(), cases.first_rows(terms, rows)), 1)) / rows
        print(f"{rows} rows: {1e3 * own:.2f} ms a row, {peer / own:.0f} times as fast.")


def module() -> None:
    """One desk row through `RobustLayer`, which like the peer is built once."""
    terms = cases.desk(100, 5, 1)
    own = diffxi.RobustLayer(**{k: v for k, v in terms.items() if k not in ("mu_hat", "holdings")})
    # The module differentiates in its own log ξ.
    entrants: list[tuple[Layer, Terms]] = [
        (lambda row: own(row["mu_hat"], holdings=row["holdings"]), terms),
        (peers.cone_layer(terms, "MOREAU"), terms),
    ]
    ours, peer = medians_a_row(entrants, 9, 0.2)
    print(
        f"One desk row: {1e6 * ours:,.0f} µs, Moreau {1e6 * peer:,.0f} µs, {peer / ours:.1f} times."
    )


def sweep() -> None:
    """For each size of market and batch: the median cell, the worst, and the fallback's share."""
    print("| Assets | Rows | Median ÷ | Worst ÷ | The worst cell | Rows that fell back |")
    print("|--:|--:|--:|--:|---|--:|")
    for assets, (batches, peer_rows) in SWEEP_SIZES.items():
        cells: dict[int, list[tuple[float, str, float]]] = {rows: [] for rows in batches}
        for values in itertools.product(*SWEEP.values()):
            choice = dict(zip(SWEEP, values, strict=True))
            whole = problems.swept(assets, max(batches), **choice)
            moreau = peers.cone_layer(whole, "MOREAU")
            counts = sorted({min(rows, peer_rows) for rows in batches})
            entrants = [(moreau, cases.first_rows(whole, rows)) for rows in counts]
            entrants += [(ours(), cases.first_rows(whole, rows)) for rows in batches]
            times = medians_a_row(entrants, SWEEP_ROUNDS[assets], 0.02)
            routes = diffxi.solve(**whole).route
            label = ", ".join(f"{name} {value}" for name, value in choice.items())
            for rows, own in zip(batches, times[len(counts) :], strict=True):
                fell_back = float((routes[:rows] != Route.SIMPLEX).double().mean())
                cells[rows].append(
                    (times[counts.index(min(rows, peer_rows))] / own, label, fell_back)
                )
        for rows, own_cells in cells.items():
            ratios, _, shares = zip(*own_cells, strict=True)
            print(
                f"| {assets} | {rows:,} | {statistics.median(ratios):,.1f} | {min(ratios):,.1f} "
                f"| {min(own_cells)[1]} | {statistics.mean(shares):.1%} |",
                flush=True,
            )


def impact() -> None:
    """The market-neutral desk as it stands, and the median and the worst of its variants."""
    print(
        "| Assets | Power | auto, µs | Moreau, µs | Moreau ÷ auto | Variants' median | Worst "
        "| The worst variant | auto's errors | Moreau's |"
    )
    print("|--:|--:|--:|--:|--:|--:|--:|---|--:|--:|")
    for (size, (rows, peer_rows)), power in itertools.product(IMPACT_SIZES.items(), (1.5, 2)):
        desk, times = cases.neutral_desk(*size, rows, power), {}
        for values in itertools.product(*IMPACT_SWEEP.values()):
            terms = problems.varied(desk, *values)
            peer = peers.cone_layer(terms, "MOREAU"), cases.first_rows(terms, peer_rows)
            times[values] = medians_a_row([(ours(), terms), peer], 3, 0.15)
        ratios = {values: theirs / own for values, (own, theirs) in times.items()}
        worst, (own, theirs) = min(ratios, key=ratios.get), times[1, "aversion", "invested"]
        label = ", ".join(f"{name} {each}" for name, each in zip(IMPACT_SWEEP, worst, strict=True))
        errors = errors_of([ours(), peers.cone_layer(desk, "MOREAU")], cases.first_rows(desk, 2))
        print(
            f"| {size[0]} | {power} | {1e6 * own:,.1f} | {1e6 * theirs:,.0f} | {theirs / own:,.0f} "
            f"| {statistics.median(ratios.values()):,.0f} | {ratios[worst]:,.0f} | {label} "
            f"| {errors[0]} | {errors[1]} |",
            flush=True,
        )


def wide() -> None:
    """One row under a large dense Σ, beside the one factorisation that checking Σ takes."""
    print("| Assets | Mandate | Seconds | ÷ a Cholesky factorisation |\n|--:|---|--:|--:|")
    for assets, seconds in ((1000, 1.0), (3000, 0.1)):
        for name, terms in problems.wide(assets).items():
            own = statistics.median(calls(partial(ours(), terms), seconds))
            unit = statistics.median(calls(partial(torch.linalg.cholesky, terms["sigma"]), 0.3))
            print(f"| {assets:,} | {name} | {own:.2f} | {own / unit:.1f} |", flush=True)


_PEAK = """
import layer
from diffxi.checking import cases
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
layer.both_passes(layer.ours({backend!r}), cases.desk(100, 50, 16))
before = peak()
layer.both_passes(layer.ours({backend!r}), cases.desk({assets}, 50, 16))
print(round(peak() - before))
"""


def memory() -> None:
    """Each size gets a process of its own, since a peak never falls. For Linux.

    `getrusage` would not do: a child's starts from its parent's peak.
    """
    print("| Assets | numba, MB | torch, MB | A dense Σ alone, MB |\n|--:|--:|--:|--:|")
    for assets in (2500, 5000, 10_000):
        codes = (_PEAK.format(backend=backend, assets=assets) for backend in ("numba", "torch"))
        run = partial(subprocess.check_output, text=True, cwd=Path(__file__).parent)
        peaks = " | ".join(run([sys.executable, "-c", code]).strip() for code in codes)
        print(f"| {assets:,} | {peaks} | {8 * assets**2 / 2**20:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="cases, module, sweep, impact, wide or memory; by default all"
    )
    parser.add_argument("--device", default="cpu", help="for diffxi; the peers stay on the CPU")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    both_passes(ours(), problems.swept(11, 64, True, False, "tight", 2))  # loads the solver
    parts = {"cases": partial(compare_cases, arguments.device), "module": module, "sweep": sweep}
    parts |= {"impact": impact, "wide": wide, "memory": memory}
    for name in arguments.parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
