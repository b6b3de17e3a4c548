"""Forward plus backward, beside cvxpylayers with diffcp and with Moreau, on the same problems.

    DIFFXI_DATA=FOLDER python benchmarks/layer.py [--device cuda] [--case NAME ...]

FOLDER holds GICS_returns.csv and orlib/. Without it, synthetic markets of the same sizes are used.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

import diffxi
from diffxi.data.market import synthetic_market
from diffxi.solvers.solver import RobustSolver

WINDOW = 24
CHECKED_ROWS = 8
Layer = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class Case:
    mu_hat: torch.Tensor
    xi: torch.Tensor
    sigma: torch.Tensor
    cap: float
    peer_rows: int  # the peers' time is linear in the rows, so they get only the first ones


def moments(name: str, assets: int) -> tuple[np.ndarray, np.ndarray]:
    folder = os.environ.get("DIFFXI_DATA")
    if not folder:
        returns = synthetic_market(assets, periods=max(360, 2 * assets)).to_numpy()
    elif name == "sectors":
        returns = diffxi.read_returns(Path(folder, "GICS_returns.csv")).to_numpy()
    else:
        mu, volatility = np.loadtxt(Path(folder, "orlib", name, "return.csv"), delimiter=",").T
        i, j, value = np.loadtxt(Path(folder, "orlib", name, "risk.csv"), delimiter=",").T
        correlation = np.zeros((assets, assets))
        i, j = i.astype(int) - 1, j.astype(int) - 1
        correlation[i, j] = correlation[j, i] = value
        return mu, correlation * np.outer(volatility, volatility)
    return returns.mean(0), np.cov(returns.T)


def build(
    name: str,
    assets: int,
    peer_rows: int,
    rows: int = 4096,
    kappa: float | None = None,
    cap: float | None = None,
) -> Case:
    mu, sigma = moments(name, assets)
    if name == "sectors":
        kappa, cap = kappa or 0.5 / WINDOW, cap or 0.002
    else:
        kappa = 2 * np.sqrt(sigma.diagonal().mean() / WINDOW)
        cap = (float(RobustSolver(sigma).least_variance) + sigma.mean()) / 2
    mu_hat = np.random.default_rng(0).multivariate_normal(mu, sigma / WINDOW, rows)
    xi = np.full(assets, kappa**2)
    return Case(torch.tensor(mu_hat), torch.tensor(xi), torch.tensor(sigma), cap, peer_rows)


CASES = {
    "11": partial(build, "sectors", 11, 1024),
    "31": partial(build, "hangseng31", 31, 256),
    "98": partial(build, "sp98", 98, 64, rows=1024),
    "225": partial(build, "nikkei225", 225, 16, rows=1024),
    "near-markowitz": partial(build, "sectors", 11, 1024, kappa=1e-5),
    "slack-cap": partial(build, "sectors", 11, 1024, cap=0.01),
    "one-problem": partial(build, "sectors", 11, 1, rows=1),
}


def peer(case: Case, solver: str, eps: float = 1e-8) -> Layer:
    """cvxpylayers as a careful user would set it up: scaled, with Σ constant, compiled once."""
    n = len(case.xi)
    x, mu, root = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    factor = np.linalg.cholesky(case.sigma.numpy() / case.cap).T
    # Moreau drops a plain x >= 0.
    constraints = [cp.norm(factor @ x) <= 1, cp.sum(x) == 1, 2 * x >= 0]
    problem = cp.Problem(cp.Maximize(mu @ x - cp.norm(cp.multiply(root, x))), constraints)
    options = {"eps": eps, "max_iters": 20_000, "mode": "dense"} if solver == "DIFFCP" else {}
    layer = CvxpyLayer(problem, [mu, root], [x], solver=solver)

    def weights(mu_hat: torch.Tensor, xi: torch.Tensor) -> torch.Tensor:
        centred, roots = mu_hat - mu_hat.mean(-1, keepdim=True), xi.sqrt()
        scale = centred.abs().amax(-1, keepdim=True).clamp(min=roots.min()).detach()
        return layer(centred / scale, roots / scale, solver_args=options)[0]

    return weights


def ours(case: Case, backend: str, device: str) -> Layer:
    """The public function, which checks Σ and finds the minimum variance anew on each call."""
    sigma = case.sigma.to(device)
    return lambda mu_hat, xi: diffxi.robust_weights(mu_hat, xi, sigma, case.cap, backend=backend)


def both_passes(layer: Layer, mu_hat: torch.Tensor, xi: torch.Tensor) -> list[torch.Tensor]:
    """The weights, and the gradient in ξ of a fixed linear function of them."""
    xi = xi.detach().requires_grad_()
    weights = layer(mu_hat, xi)
    slope = torch.arange(len(xi), dtype=xi.dtype, device=xi.device).cos()
    weights.backward(slope.expand_as(weights))
    return [weights.detach().cpu(), xi.grad.cpu()]


def seconds_a_row(layer: Layer, mu_hat: torch.Tensor, xi: torch.Tensor, budget: float) -> float:
    """The best of as many calls as fit in the budget, and at least one."""
    best, end = float("inf"), time.perf_counter() + budget
    while best == float("inf") or time.perf_counter() < end:
        start = time.perf_counter()
        both_passes(layer, mu_hat, xi)
        best = min(best, time.perf_counter() - start)
    return best / len(mu_hat)


def compare(name: str, case: Case, device: str, rounds: int) -> None:
    first = case.mu_hat[: case.peer_rows]
    entrants = {
        "diffxi auto": (ours(case, "auto", device), case.mu_hat.to(device), case.xi.to(device)),
        "diffxi torch": (ours(case, "torch", device), case.mu_hat.to(device), case.xi.to(device)),
        "Moreau": (peer(case, "MOREAU"), first, case.xi),
        "diffcp": (peer(case, "DIFFCP"), first[:256], case.xi),
    }
    exact = both_passes(peer(case, "DIFFCP", 1e-12), first[:CHECKED_ROWS], case.xi)
    errors = {}
    for label, (layer, mu_hat, xi) in entrants.items():
        weights, gradient = both_passes(layer, mu_hat[:CHECKED_ROWS], xi)
        errors[label] = (
            (weights - exact[0]).abs().max(),
            (gradient - exact[1]).norm() / exact[1].norm(),
        )
    # Taking turns spreads the machine's slow spells over all entrants.
    turns = [[seconds_a_row(*each, 0.5) for each in entrants.values()] for _ in range(rounds)]
    times = dict(zip(entrants, np.min(turns, 0), strict=True))
    for label, seconds in times.items():
        print(
            f"| {name} | {label} | {len(entrants[label][1])} | {seconds * 1e6:,.2f} "
            f"| {times['Moreau'] / seconds:,.1f} | {times['diffcp'] / seconds:,.1f} "
            f"| {errors[label][0]:.0e} | {errors[label][1]:.0e} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for diffxi; the peers stay on the CPU")
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    data = "real" if os.environ.get("DIFFXI_DATA") else "synthetic"
    print(f"{data} covariances, {os.cpu_count()} cores, diffxi on {arguments.device}.")
    print(f"Errors are against SCS at 1e-12, on the first {CHECKED_ROWS} rows.\n")
    print("| Case | Layer | Batch | µs a problem | × Moreau | × diffcp | Weights | Gradient |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.case or CASES:
        compare(name, CASES[name](), arguments.device, arguments.rounds)


if __name__ == "__main__":
    main()
