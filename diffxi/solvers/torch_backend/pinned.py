"""Rows whose cap is the least variance attainable, for which no finite b exists.

A very large b stands in. Where a singular Σ leaves several portfolios of least variance, it also
picks the best of them.
"""

import torch
from torch import Tensor

from diffxi.solvers.torch_backend.optimality import Conditions
from diffxi.solvers.torch_backend.rows import Rows


def is_pinned(rows: Rows) -> Tensor:
    """Whether v − v_min is within the rounding of xᵀΣx, (1|B, 1)."""
    precision = rows.precision
    noise = precision.rounding * rows.gross_volatility(rows.safest).square() + precision.eps**2
    return rows.cap - rows.least <= noise


def _risk_scale(rows: Rows, gross: Tensor) -> Tensor:
    """(Σᵢ σᵢ|xᵢ|)², or for a portfolio of cash the least variance of a risky asset."""
    quietest = torch.where(rows.volatility > 0, rows.volatility, 1.0).amin(-1, keepdim=True)
    return torch.maximum(gross, quietest.clamp(min=rows.precision.eps**0.5)).square()


def stand_in(rows: Rows, alpha: Tensor, gross: Tensor) -> Tensor:
    """A b at which the risk term dwarfs an objective of size 1 + α."""
    return rows.precision.pinned_stiffness * (1 + alpha) / _risk_scale(rows, gross)


def is_safest(rows: Rows, x: Tensor) -> Tensor:
    return (x - rows.safest).abs().amax(-1, keepdim=True) <= rows.precision.pinned_radius


def is_stiff_enough(rows: Rows, x: Tensor, b: Tensor, at: Conditions) -> Tensor:
    """Whether b has brought x to the safest portfolio, or to another of the same variance."""
    within_cap = at.variance - rows.cap <= rows.precision.rounding * _risk_scale(rows, at.gross)
    return is_safest(rows, x) | (within_cap & (2 * b >= stand_in(rows, at.alpha, at.gross)))
