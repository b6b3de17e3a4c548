"""The optimum without the risk cap, which needs no matrix.

Since √q is the least of q/(2α) + α/2, fixing α leaves a quadratic knapsack with the answer
xᵢ = clip(α(μᵢ − ν)/ξᵢ). Variable fixing solves it, inside a search for α = √(xᵀΞx).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.problem.tensors import dot
from diffxi.solvers.torch_backend.batching import Iterate, iterate
from diffxi.solvers.torch_backend.simplex.optimality import shortfall
from diffxi.solvers.torch_backend.simplex.rows import ScaledRows
from diffxi.solvers.torch_backend.simplex.search import Search

MAX_PASSES = 100


@dataclass(frozen=True)
class Knapsack(Iterate):
    x: Tensor  # (B, n)
    free: Tensor  # (B, n)
    undecided: Tensor  # (B, n), the assets not yet proved to be on a bound at this α
    alpha: Search


def best_without_cap(rows: ScaledRows) -> Tensor:
    """Feasible weights (B, n), for the other methods to check and to start from."""
    x = iterate(step, rows, start(rows), MAX_PASSES).x
    return torch.where(shortfall(x, rows.precision.tolerance) == 0, x, rows.min_variance)


def start(rows: ScaledRows) -> Knapsack:
    """All assets free, and α a little above its least value, 1/√Σ(1/ξᵢ)."""
    everything = torch.ones_like(rows.mu, dtype=torch.bool)
    alpha = 2 * rows.xi.reciprocal().sum(-1, keepdim=True).rsqrt()
    none, x = alpha < 0, torch.zeros_like(rows.mu)
    return Knapsack(none, none.long(), x, everything, everything, Search.starting_at(alpha))


def step(rows: ScaledRows, state: Knapsack, _width: int) -> Knapsack:
    alpha = state.alpha.value
    wanted, best_alpha = _ignoring_bounds(rows, state)
    x = torch.where(state.undecided, rows.clipped(wanted), state.x)
    undecided, settled = _fix_one_side(rows, state, wanted, x)
    penalty = rows.penalty(x)
    solved = settled & ((penalty - alpha).abs() <= rows.precision.tolerance / 4 * alpha)
    # At a vertex x does not respond to α, whatever the free set says.
    guess = torch.where(rows.inside(x).any(-1, keepdim=True), best_alpha, penalty)
    search = state.alpha.advanced(penalty > alpha, guess).where(settled, state.alpha)
    # A new α reopens every asset, but tries the old free set first: it is often still right.
    free = (settled & state.free) | (~settled & undecided)
    return Knapsack(solved, state.steps, x, free, undecided | settled, search)


def _ignoring_bounds(rows: ScaledRows, state: Knapsack) -> tuple[Tensor, Tensor]:
    """The weights that the free assets' ν asks of every asset, and the exact α for that free set.

    With w = 1/ξ on the free set, W = Σw, R the budget left to it and μ̄ its w-weighted mean,
    xᵢ = (α(μᵢ − μ̄) + R/W)/ξᵢ  and  α² = (R²/W + Σ_fixed ξx²) / (1 − Σ w(μ − μ̄)²).
    """
    free = state.free.to(rows.xi.dtype)
    w, fixed = free / rows.xi, state.x * (1 - free)
    total, budget = w.sum(-1, keepdim=True), 1 - fixed.sum(-1, keepdim=True)
    # Centred first on the heaviest asset, whose own difference from μ̄ would otherwise cancel.
    mu = rows.mu - rows.mu.gather(1, w.max(-1, keepdim=True).indices)
    mu = mu - dot(w, mu) / total
    wanted = torch.addcmul(budget / total, state.alpha.value, mu) / rows.xi
    constant = budget.square() / total + dot(rows.xi * fixed, fixed)
    return wanted, (constant / (1 - dot(w * mu, mu))).sqrt()


def _fix_one_side(
    rows: ScaledRows, state: Knapsack, wanted: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The assets still undecided, and whether x solves the knapsack.

    If clipping added weight, ν must rise, so the assets below their lower bound stay there.
    If it took weight away, those above their upper bound do.
    """
    short = shortfall(x, rows.precision.rounding)
    undecided = state.undecided & ((x - wanted) * short.sign() >= 0)
    unclipped = (x == torch.where(state.free, wanted, state.x)).all(-1, keepdim=True)
    return undecided, (short == 0) | unclipped | ~undecided.any(-1, keepdim=True)
