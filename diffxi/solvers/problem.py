"""What every backend is handed, and what it hands back.

    maximise  μᵀx − √(Σᵢ ξᵢxᵢ²)   subject to  xᵀΣx ≤ v,  1ᵀx = 1,  lower ≤ x ≤ upper

With α = √(Σᵢ ξᵢxᵢ²) and z = ξ∘x / α, the optimum has multipliers b ≥ 0 and ν such that
g = z − μ + bΣx + ν is zero on the assets strictly inside their bounds (the *free* assets),
g ≥ 0 at a lower bound and g ≤ 0 at an upper one. These are the paper's conditions (6), with
b = 2λ¹ and ν = λ².

Batches are flat. A leading size written `1|B` is either one value for all rows or one for each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from torch import Tensor

# Takes the cvxpy expression for the weights, and returns convex cvxpy constraints on it.
Constraints = Callable[[Any], Sequence[Any]]


class Status(IntEnum):
    SLACK = 0  # the risk cap does not bind: b = 0
    BINDING = 1
    PINNED = 2  # the cap is the least variance attainable, so no finite b exists
    FAILED = 3  # the optimality residual is above the tolerance


@dataclass(frozen=True)
class RiskModel:
    """A checked covariance and mandate, with the least risky portfolio that they allow."""

    sigma: Tensor  # (1|B, n, n), symmetric and positive semidefinite
    lower: Tensor  # (n,), finite
    upper: Tensor  # (n,), finite, and out of reach where the budget already implies it
    safest: Tensor  # (1|B, n)
    least_variance: Tensor  # (1|B,)
    constraints: Constraints | None = None


@dataclass(frozen=True)
class Problem:
    """Checked, detached and contiguous inputs, of one dtype on one device."""

    mu: Tensor  # (B, n)
    xi: Tensor  # (1|B, n), non-negative
    cap: Tensor  # (1|B,), no less than the least variance
    risk: RiskModel


@dataclass(frozen=True)
class Solution:
    weights: Tensor  # (B, n), exactly on a bound where one is active
    multiplier: Tensor  # (B,), b; a large finite stand-in on pinned rows
    status: Tensor  # (B,), values of `Status`


class Backend(Protocol):
    """A solver that knows nothing of autograd. `gradients.py` makes it differentiable."""

    def min_variance(self, sigma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The minimum-variance portfolios (S, n) of covariances (S, n, n)."""

    def solve(self, problem: Problem) -> Solution:
        """Solve every row, and check its optimality residual."""

    def adjoint(
        self, problem: Problem, solution: Solution, upstream: Tensor
    ) -> tuple[Tensor, Tensor]:
        """u (B, n) and w (B,) that solve, on each row's free assets,

            Hu + wΣx + t1 = upstream,   1ᵀu = 0,   xᵀΣu = 0,   H = bΣ + (Ξ − zzᵀ)/α.

        u is zero on the other assets. Unless the row is BINDING, w = 0 and xᵀΣu is left open.
        """
