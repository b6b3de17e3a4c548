"""The optimality conditions in the paper's problem. A row is solved only if it meets them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.problem.tensors import dot
from diffxi.solvers.torch_backend.batching import Batch
from diffxi.solvers.torch_backend.simplex.rows import ScaledRows


@dataclass(frozen=True)
class Conditions(Batch):
    alpha: Tensor  # (B, 1)
    z: Tensor  # (B, n), ξ∘x / α
    y: Tensor  # (B, n), Σx
    variance: Tensor  # (B, 1)
    gross: Tensor  # (B, 1), Σᵢ σᵢ|xᵢ|
    g: Tensor  # (B, n), z − μ + by + ν
    free: Tensor  # (B, n), the assets inside their bounds, or at a vertex the one that sets ν
    violation: Tensor  # (B, n), |gᵢ| where asset i could move and gain past the tolerance, or 0
    worst: Tensor  # (B, 1), the largest violation
    budget_price: Tensor  # (B, 1), ν


def curvature(rows: ScaledRows, b: Tensor, alpha: Tensor) -> Tensor:
    """The diagonal of bΣ + Ξ/α."""
    return torch.addcmul(rows.xi / alpha, b, rows.volatility.square())


def flattest(diagonal: Tensor, among: Tensor) -> Tensor:
    """The asset (B, 1) of least curvature: rounding in its weight disturbs g the least."""
    return torch.where(among, diagonal, math.inf).min(-1, keepdim=True).indices


def conditions(rows: ScaledRows, x: Tensor, b: Tensor) -> Conditions:
    """Evaluate g, with ν such that gᵣ = 0 on a reference asset r. Each gᵢ is forgiven

    tolerance·(|zᵢ| + |zᵣ| + |μᵢ − μᵣ|) + rounding·(1 + b(σᵢ + σᵣ)·Σⱼσⱼ|xⱼ|).
    """
    precision = rows.precision
    alpha = rows.penalty(x)
    z, y, gross = rows.xi * x / alpha, rows.covariances(x), rows.gross_volatility(x)
    pull = torch.addcmul(z, b, y)
    can_fall, can_rise = x > rows.lower, x < rows.upper
    inside = can_fall & can_rise
    reference = torch.where(
        inside.any(-1, keepdim=True),
        flattest(curvature(rows, b, alpha), inside),
        _first_to_sell(pull - rows.mu, can_fall),
    )
    # Differences are taken first, so that tied estimates cancel exactly.
    advantage = rows.mu - rows.mu.gather(1, reference)
    g = pull - pull.gather(1, reference) - advantage
    own = torch.addcmul(
        precision.tolerance * z.abs(), precision.rounding * b * gross, rows.volatility
    )
    forgiven = own + (own.gather(1, reference) + precision.rounding)
    forgiven.add_(advantage.abs(), alpha=precision.tolerance)
    gain = torch.maximum(g * can_fall, -g * can_rise)
    # A product, not a selection: NaN must survive to fail the row.
    violation = gain * (gain > forgiven)
    free = inside | (torch.arange(x.shape[1], device=x.device) == reference)
    worst = violation.amax(-1, keepdim=True)
    return Conditions(
        alpha,
        z,
        y,
        dot(x, y),
        gross,
        g,
        free,
        violation,
        worst,
        (rows.mu - pull).gather(1, reference),
    )


def _first_to_sell(gradient: Tensor, can_fall: Tensor) -> Tensor:
    """At a vertex, the asset that sets ν: the worst that can be sold, or else the best of all."""
    unsold = torch.where(can_fall.any(-1, keepdim=True), -math.inf, -gradient)
    return torch.where(can_fall, gradient, unsold).max(-1, keepdim=True).indices


def shortfall(x: Tensor, forgiven: float) -> Tensor:
    """1 − 1ᵀx, or 0 where that is within `forgiven`·‖x‖₁."""
    short = 1 - x.sum(-1, keepdim=True)
    return short * (short.abs() > forgiven * x.abs().sum(-1, keepdim=True))


def is_stationary(rows: ScaledRows, x: Tensor, at: Conditions) -> Tensor:
    """Whether x, within its bounds, maximises μᵀx − √(xᵀΞx) − b·xᵀΣx/2."""
    return (at.worst == 0) & (shortfall(x, 2 * rows.precision.rounding) == 0)


def is_slack(rows: ScaledRows, b: Tensor, gross: Tensor) -> Tensor:
    """Whether bΣx is lost in rounding, so that b might as well be 0."""
    return b * gross <= rows.precision.rounding


def meets_cap(rows: ScaledRows, b: Tensor, at: Conditions) -> Tensor:
    """Whether xᵀΣx ≤ v, with equality unless b is 0."""
    precision = rows.precision
    forgiven = precision.tolerance * (at.variance - rows.least).abs()
    forgiven = forgiven + precision.rounding / 2 * at.gross.square()
    excess = at.variance - rows.cap
    return (excess <= forgiven) & ((excess >= -forgiven) | is_slack(rows, b, at.gross))
