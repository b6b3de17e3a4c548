"""The layer as one autograd function, whose gradients come from cvxpylayers' backward pass.

The layer gives the gradients in μ, √ξ and √v. A square root has no derivative at a zero ξᵢ or at
a singular matrix, so those entries, Σ and a full Ξ follow from the layer's u = ∂L/∂μ and
w = 2∂L/∂v by the identities in `gradients.py`.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.solvers import gradients
from diffxi.solvers.cvxpylayers_backend.program import LOCK
from diffxi.solvers.cvxpylayers_backend.routes import Attempt, Outcome, Router
from diffxi.solvers.cvxpylayers_backend.scaling import ConeRows, times
from diffxi.solvers.simplex import SimplexRisk

# A route needs up to about this many bytes for each row and each pair of assets.
PAIR_BYTES = 1000
MEMORY_BUDGET = 2**29
# The gradient in a scaled √ξᵢ below this is mostly the solver's noise.
LEAST_ROOT = 1e-2


class LayerWeights(torch.autograd.Function):
    """Weights (B, n), differentiable in mu, xi, sigma and cap. No cap means a penalised Σ."""

    @staticmethod
    def forward(
        ctx: Any,
        mu: Tensor,
        xi: Tensor,
        sigma: Tensor,
        cap: Tensor | None,
        risk: SimplexRisk,
        router: Router,
        recording: bool,
    ) -> Tensor:
        # A batch whose graph would not fit is solved again, piece by piece, on the way back.
        keep = recording and any(ctx.needs_input_grad) and len(mu) <= _rows_in_budget(mu)
        outcomes = [outcome for _, outcome in _pieces(mu, xi, cap, risk, router, keep)]
        ctx.risk, ctx.router, ctx.kept = risk, router, outcomes[0] if keep else None
        weights = torch.cat([outcome.weights for outcome in outcomes])
        ctx.save_for_backward(mu, xi, sigma, cap, weights)
        return weights

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # autograd records this pass only under create_graph
            raise gradients.second_derivative_error()
        mu, xi, sigma, cap, x = ctx.saved_tensors
        in_mu, in_xi, in_sigma, in_cap = ctx.needs_input_grad[:4]
        diagonal = xi if xi.ndim == 2 else xi.diagonal(dim1=1, dim2=2)
        pinned = _pinned(cap, ctx.risk)
        gradients.require_gradients_exist(
            x, diagonal, pinned, in_xi=in_xi, in_risk=in_sigma or in_cap
        )
        u, in_root = torch.zeros_like(mu), torch.full_like(mu, torch.nan)
        in_radius, price = mu.new_zeros(len(mu)), mu.new_zeros(len(mu))
        pieces = [(0, ctx.kept)] if ctx.kept else _pieces(mu, xi, cap, ctx.risk, ctx.router, True)
        for start, outcome in pieces:
            price[start : start + len(outcome.price)] = outcome.price
            for attempt in outcome.attempts:
                rows = start + attempt.index
                kept = rows[attempt.accepted]
                u[kept], in_root[kept], in_radius[kept] = _layer_gradients(attempt, upstream[rows])
        _require_finite(u, upstream)
        # Where the conditions give an exact zero, drop the solver's noise.
        u = torch.where((x == ctx.risk.lower) | (x == ctx.risk.upper), 0, u)
        if cap is None:
            b, w = torch.full_like(price, 2), torch.zeros_like(price)
        else:
            b, w = (torch.where(price > 0, each / cap, 0) for each in (price, in_radius))
        return (
            u if in_mu else None,
            _xi_gradient(xi, x, u, in_root) if in_xi else None,
            _matrix_gradient(sigma, x, b, u, w) if in_sigma else None,
            (w / 2).sum_to_size(cap.shape) if in_cap else None,
            None,
            None,
            None,
        )


def _rows_in_budget(mu: Tensor) -> int:
    return max(1, MEMORY_BUDGET // (PAIR_BYTES * (mu.shape[1] + 4) ** 2))


def _pinned(cap: Tensor | None, risk: SimplexRisk) -> Tensor:
    if cap is None:
        return torch.zeros(1, dtype=torch.bool)
    noise = 1e-16 * risk.sigma.diagonal(dim1=1, dim2=2).amax(-1)
    return (cap <= risk.least_variance * (1 + 1e-13) + noise) & (noise > 0)


def _pieces(
    mu: Tensor, xi: Tensor, cap: Tensor | None, risk: SimplexRisk, router: Router, with_graph: bool
) -> Iterator[tuple[int, Outcome]]:
    """Each piece's first row, and its solution."""
    size, pinned = _rows_in_budget(mu), _pinned(cap, risk).expand(len(mu))

    def piece(values: Tensor, start: int) -> Tensor:
        return values.detach() if len(values) == 1 else values.detach()[start : start + size]

    for start in range(0, len(mu), size):
        mus, xis, sigmas, calmest = (
            piece(each, start) for each in (mu, xi, risk.sigma, risk.min_variance)
        )
        rows = ConeRows.of(mus, xis, sigmas, None if cap is None else piece(cap, start), calmest)
        yield (
            start,
            router.solve(rows, with_graph=with_graph, pinned=piece(pinned, start), first_row=start),
        )


def _layer_gradients(attempt: Attempt, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The accepted rows' gradients in μ, in √ξ (NaN where unresolved) and in the cap's radius."""
    rows, accepted = attempt.rows, attempt.accepted
    # The budget makes a constant idle. diffcp returns zero for a small gradient, so resize it.
    pull = (upstream - upstream.median(-1, keepdim=True).values) * rows.shrink
    size = pull.abs().amax(-1, keepdim=True)
    pull = torch.where(accepted[:, None], pull / size, 0).nan_to_num(0)
    with LOCK:
        in_gain, in_root, in_radius = torch.autograd.grad(
            attempt.y,
            list(attempt.leaves.values()),
            pull,
            retain_graph=True,
            materialize_grads=True,
        )
    per_unit = size * rows.shrink / rows.unit[:, None]
    if rows.root.ndim == 2:
        in_root = torch.where(rows.root > LEAST_ROOT, in_root * per_unit, torch.nan)
    else:
        in_root = torch.full_like(per_unit, torch.nan)
    return (in_gain * per_unit)[accepted], in_root[accepted], (in_radius * size[:, 0])[accepted]


def _matrix_gradient(matrix: Tensor, x: Tensor, b: Tensor, u: Tensor, w: Tensor) -> Tensor:
    return gradients.matrix_gradient(b[:, None] * u + w[:, None] / 2 * x, x, matrix.shape)


def _xi_gradient(xi: Tensor, x: Tensor, u: Tensor, in_root: Tensor) -> Tensor:
    if xi.ndim == 2:
        implied = gradients.xi_gradient(xi.expand_as(x).contiguous(), x, u)
        by_row = torch.where(in_root.isnan(), implied, in_root / (2 * xi.sqrt()))
        return by_row.sum_to_size(xi.shape)
    # Ξ enters the conditions as Σ does, with 1/α for b.
    force = times(xi, x)
    alpha = (force * x).sum(-1).sqrt()
    return _matrix_gradient(xi, x, 1 / alpha, u, -(force * u).sum(-1) / alpha**3)


def _require_finite(u: Tensor, upstream: Tensor) -> None:
    broken = ~u.isfinite().all(-1) & upstream.isfinite().all(-1)
    if broken.any():
        raise SolverError(
            f"The cone solver found no gradient for row {int(broken.nonzero()[0])} of the "
            "flattened batch, whose optimum is probably not unique. Use a positive xi, and remove "
            "constraints that repeat others."
        )
