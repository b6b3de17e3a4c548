"""The paper's problem, for which there are kernels of its own.

    maximise  μᵀx − √(Σᵢ ξᵢxᵢ²)   subject to  xᵀΣx ≤ v,  1ᵀx = 1,  lower ≤ x ≤ upper

The weights lie on a simplex, cut by their bounds. The kernels write b for the total aversion λ, and
g = z − μ + bΣx for the gradient that the budget's multiplier ν must balance on the free assets.
They need not converge: a row that they leave goes to the general method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from diffxi.errors import InfeasibleError
from diffxi.problem import tensors
from diffxi.problem.conflicts import bounds_conflict
from diffxi.problem.statement import Problem
from diffxi.problem.terms import TermTensors

PAPER_TERMS = {"mu_hat", "xi", "sigma", "max_variance", "min_weight", "max_weight", "budget"}


@dataclass(frozen=True)
class SimplexRisk:
    """A checked covariance and bounds. The least risky portfolio is found when first needed."""

    sigma: Tensor  # (1|B, n, n), symmetric and positive semidefinite
    lower: Tensor  # (n,), finite
    upper: Tensor  # (n,), finite, and out of reach where the budget already implies it
    find_min_variance: Callable[[], Tensor]

    @property
    def knows_min_variance(self) -> bool:
        return "min_variance" in vars(self)

    @cached_property
    def min_variance(self) -> Tensor:
        """The weights, (1|B, n)."""
        return self.find_min_variance()

    @cached_property
    def least_variance(self) -> Tensor:
        x = self.min_variance
        return (tensors.times(self.sigma, x) * x).sum(-1).clamp(min=0)


@dataclass(frozen=True)
class SimplexProblem:
    """A flat batch of contiguous rows that share one Σ and one set of bounds."""

    mu: Tensor  # (B, n)
    xi: Tensor  # (1|B, n)
    cap: Tensor  # (1|B,)
    risk: SimplexRisk

    @classmethod
    def of(cls, problem: Problem, risk: SimplexRisk) -> "SimplexProblem":
        batch, mu = problem.batch, problem.mu_hat
        mu = mu.expand(*batch, problem.assets).reshape(problem.rows, problem.assets).contiguous()
        cap = tensors.flattened(problem.max_variance, batch, 0)
        return cls(mu, tensors.flattened(problem.xi, batch, 1), cap, risk)


def _has_paper_shape(terms: TermTensors) -> bool:
    if not terms.keys() <= PAPER_TERMS or "budget" not in terms:
        return False
    return terms["min_weight"].ndim == terms["max_weight"].ndim == 1 and terms["budget"].ndim == 0


def has_paper_form(terms: TermTensors) -> bool:
    """Whether these are the paper's terms alone, with one set of finite lower bounds."""
    if not _has_paper_shape(terms):
        return False
    return float(terms["budget"]) == 1 and float(terms["min_weight"].sum()) > -math.inf


def suits_kernels(terms: TermTensors, most_assets: float) -> bool:
    """By their shapes alone. The kernels gain their speed from a Σ that all rows share."""
    if not _has_paper_shape(terms):
        return False
    *batch, assets, _ = terms["sigma"].shape
    return math.prod(batch) == 1 and assets <= most_assets


def attainable_bounds(lower: Tensor, upper: Tensor, allowance: float) -> tuple[Tensor, Tensor]:
    """Bounds (n,) that some fully invested portfolio meets, in the form `SimplexRisk` holds."""
    if message := bounds_conflict(lower, upper, 1.0, allowance):
        raise InfeasibleError(message)
    least, most = float(lower.sum()), float(upper.sum())
    if least > 1:
        lower = lower / least
    if most < 1:
        upper = upper / most
    # A bound that the budget implies would make a one-asset portfolio a degenerate vertex.
    implied = lower + max(1 - least, 0)
    return lower.contiguous(), torch.where(upper >= implied, implied + 1, upper)
