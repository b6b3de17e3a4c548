"""The paper's optimality systems (6), (9), (11) and (12), in its own symbols and units.

Where the paper has x ≥ 0 there may be any bounds: λ³ belongs to the lower, and λ⁴ to the upper.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffxi import labels
from diffxi.constants import Status
from diffxi.errors import InputError
from diffxi.paper.theory.market import CPU, KnownMarket
from diffxi.problem import checks, tensors
from diffxi.problem.terms import gathered
from diffxi.solvers.prepared_layer import PreparedLayer


@dataclass(frozen=True)
class Multipliers:
    """A solution of (6) and (9) for each estimate, in float64 on the CPU."""

    weights: Tensor  # x, (..., n)
    risk: Tensor  # λ¹, (...): the objective gained for each unit of variance allowed
    budget: Tensor  # λ², (...)
    lower: Tensor  # λ³, (..., n)
    upper: Tensor  # λ⁴, (..., n): zero without a max_weight
    z: Tensor  # Ξx/α, (..., n)
    alpha: Tensor  # α = √(xᵀΞx), (...)


@dataclass(frozen=True)
class Certificate:
    """How nearly a point is feasible for (12), and how far from optimal it can be."""

    residuals: dict[str, float]  # by equation number: the largest breach over trials and assets
    loss: float  # (12a). No ξ has a negative loss, so none improves on this one by more.

    @property
    def largest_residual(self) -> float:
        return float(torch.tensor(list(self.residuals.values()), dtype=torch.float64).max())


def multipliers(
    mu_hat: Any,
    xi: Any,
    sigma: Any,
    max_variance: Any,
    *,
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
) -> Multipliers:
    """The robust portfolios with their multipliers. The arguments are as in `robust_weights`."""
    _, given = gathered(
        {
            "mu_hat": mu_hat,
            "xi": xi,
            "sigma": sigma,
            "min_weight": min_weight,
            "max_weight": max_weight,
        }
    )
    solver = PreparedLayer(
        given["sigma"].detach(),
        min_weight=given["min_weight"],
        max_weight=given["max_weight"],
        device=CPU,
        dtype=torch.float64,
    )
    cap = tensors.as_tensor(max_variance, "max_variance")
    return _solved(solver, _exact(given["mu_hat"]), _exact(given["xi"]), cap)


def certificate(
    mu: Any,
    sigma: Any,
    max_variance: Any,
    estimates: Any,
    xi: Any,
    *,
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    point: Multipliers | None = None,
) -> Certificate:
    """The residuals of (12) at ξ (n,) and the trials `estimates` (T, n), by plain arithmetic.

    `point` holds the program's other variables. It defaults to `multipliers` of the trials.
    """
    market = KnownMarket(
        mu, sigma, max_variance, estimates, min_weight=min_weight, max_weight=max_weight
    )
    xi = labels.in_order(xi, market.assets, "xi") if market.assets else xi
    xi = tensors.per_asset(_exact(tensors.as_tensor(xi, "xi")), len(market.mu), "xi")
    if xi.ndim != 1 or not bool((xi > 0).all()):
        raise InputError("System (12) has one ξ for all trials, so xi must be a positive vector.")
    p = point or _solved(market.solver, market.estimates, xi, market.cap)
    if p.weights.shape != market.estimates.shape:
        raise InputError(
            f"The point has weights of shape {tuple(p.weights.shape)}, but the estimates have "
            f"shape {tuple(market.estimates.shape)}. Give it one row for each trial."
        )
    x, risk = p.weights, market.solver.risk
    exposure = x @ risk.sigma[0]
    excess = (exposure * x).sum(-1) - float(market.cap)
    above, below = x - risk.lower, risk.upper - x
    forces = p.z + 2 * p.risk[:, None] * exposure + p.budget[:, None] - p.lower + p.upper
    breaches = {
        "11c": excess,
        "11d": (x.sum(-1) - 1).abs(),
        "11e": -above.minimum(below),
        "11f": -p.risk,
        "11g": -p.lower.minimum(p.upper),
        # Term by term: as printed, the two sums have opposite signs and could cancel.
        "11h": (p.risk * excess).abs()
        + ((p.lower * above).abs() + (p.upper * below).abs()).sum(-1),
        "12c": (forces - market.estimates).abs(),
        "12d": ((x * p.z).sum(-1) - p.alpha).abs(),
        "12e": (xi * x - p.z * p.alpha[:, None]).abs(),
        "12f": -p.z[:, risk.lower >= 0],  # z has the sign of x, which a short position turns
        "12g": -p.alpha,
    }
    residuals = {
        name: float(each.max().clamp(min=0)) + 0.0 if each.numel() else 0.0
        for name, each in breaches.items()
    }
    return Certificate(residuals, market.loss(x))


def worst_case_mu(mu_hat: Any, xi: Any, weights: Any, *, full_xi: bool = False) -> Tensor:
    """The μ (..., n) in the ellipsoid (2) that is worst for `weights`: μ̂ − Ξx/√(xᵀΞx).

    The portfolio's return under it is the objective of (4). The arguments broadcast, are matched
    by label, and have gradients.
    """
    _, given = gathered({"mu_hat": mu_hat, "xi": xi, "weights": weights}, full_xi=full_xi)
    device, dtype = tensors.common_device(given.values()), tensors.common_dtype(given.values())
    for name, values in given.items():
        checks.require_finite(values.detach(), name)
    mu, error, x = (tensors.moved(values, device, dtype) for values in given.values())
    assets = mu.shape[-1:]
    if not assets or x.shape[-1:] != assets or (full_xi and error.shape[-2:] != assets * 2):
        raise InputError(
            f"mu_hat, xi and weights have shapes {tuple(mu.shape)}, {tuple(error.shape)} and "
            f"{tuple(x.shape)}. They must be over the same assets."
        )
    rows = error.shape[: -2 if full_xi else -1]
    tensors.batch_shape({"mu_hat": mu.shape[:-1], "xi": rows, "weights": x.shape[:-1]})
    if full_xi:
        matrices = given["xi"].detach().reshape(-1, *assets, *assets)
        checks.positive_semidefinite(matrices, "xi", checks.rounding_allowance(matrices.dtype))
        return mu - _steepest(x, (error @ x[..., None])[..., 0])
    checks.require_non_negative(error.detach(), "xi")
    return mu - _steepest(x, tensors.per_asset(error, assets[0], "xi") * x)


def _steepest(x: Tensor, xi_x: Tensor) -> Tensor:
    """z = Ξx/√(xᵀΞx), and zero where the portfolio bears no estimation error."""
    squared = (xi_x * x).sum(-1, keepdim=True)
    return xi_x / torch.where(squared > 0, squared, 1).sqrt()


def _exact(values: Tensor) -> Tensor:
    return tensors.moved(values.detach(), CPU, torch.float64)


def _solved(solver: PreparedLayer, mu_hat: Tensor, xi: Tensor, cap: Tensor) -> Multipliers:
    if mu_hat.numel() == 0:
        raise InputError("mu_hat is empty. Give at least one estimate.")
    risk = solver.risk
    solution = solver.solution(mu_hat, xi, cap)
    if not bool(solution.solved.all()):
        solver.weights(mu_hat, xi, cap)  # which raises the first bad row's error
    if bool((solution.status == Status.PINNED).any()):
        raise InputError(
            "max_variance equals the minimum variance, where Slater's condition fails and no "
            "multipliers need exist. Raise max_variance."
        )
    x, b = solution.weights.detach(), 2 * solution.multipliers.risk
    z = _steepest(x, xi * x)
    if bool(((z == 0).all(-1) & (xi > 0).any(-1)).any()):
        raise InputError(
            "xi is zero on every asset held but not on all others, where (6a) has no gradient. "
            "Make xi positive, or zero throughout."
        )
    # What is left of (6a) for λ², λ³ and λ⁴ to balance.
    gain = mu_hat - z - b[..., None] * (x[..., None, :] @ _exact(solver.sigma))[..., 0, :]
    can_rise, can_fall = x < risk.upper, x > risk.lower
    # λ² lies between the best asset that can rise and the worst that can fall.
    best = gain.masked_fill(~can_rise, -torch.inf).amax(-1)
    budget = torch.where(can_rise.any(-1), best, gain.amin(-1))
    shortfall = budget[..., None] - gain
    lower, upper = shortfall.clamp(min=0) * ~can_fall, (-shortfall).clamp(min=0) * ~can_rise
    return Multipliers(x, b / 2, budget, lower, upper, z, (z * x).sum(-1))
