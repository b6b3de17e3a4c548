"""The gradient rule, written once from the optimality conditions in `problem.py`.

Differentiating them on the free assets gives a symmetric linear system. With its adjoint
solution (u, w), and α and z as there:

    ∂L/∂μ = u                                ∂L/∂v = w/2
    ∂L/∂ξ = x∘(x·zᵀu/(2α) − u)/α             ∂L/∂Σ = −sym((bu + wx/2) xᵀ)
"""

from typing import Any

import torch
from torch import Tensor

from diffxi.errors import GradientError, SolverError
from diffxi.solvers.problem import Backend, Problem, RiskModel, Solution, Status

# Below this a weight counts as not held, when asking whether √(xᵀΞx) sits at its kink.
HELD = 1e-9


def require_solved(solution: Solution) -> None:
    if int(solution.status.max()) == Status.FAILED:
        rows = (solution.status == Status.FAILED).nonzero()[:, 0].tolist()
        raise SolverError(
            f"Row {rows[0]} of the flattened batch ({len(rows)} in all) missed the optimality "
            "tolerance on every route. Its inputs are probably scaled too unevenly for this "
            "precision: use float64, or narrow the range of xi and sigma."
        )


def require_gradients_exist(
    weights: Tensor, xi: Tensor, pinned: Tensor, *, in_xi: bool, in_risk: bool
) -> None:
    """Refuse the two unbounded derivatives. Shapes: (B, n), (1|B, n) and (1|B,)."""
    if in_risk and bool(pinned.any()):
        raise GradientError(
            "max_variance equals the minimum variance, where the weights move as "
            "√(v − v_min) and have no derivative in max_variance or sigma. "
            "Raise max_variance, or detach those two."
        )
    if in_xi and bool(xi.min() == 0):
        penalised = ((xi > 0) & (weights.abs() > HELD)).any(-1)
        if not bool(penalised.all()):
            raise GradientError(
                "xi is zero on every asset held, where the derivative in xi is unbounded. "
                "Use a small positive xi, or detach it."
            )


def refuse_second_derivative() -> None:
    """Call from a backward pass: autograd records that pass only under `create_graph`."""
    if torch.is_grad_enabled():
        raise GradientError(
            "The robust layer has no second derivative. Differentiate it without create_graph=True."
        )


class ImplicitWeights(torch.autograd.Function):
    """Weights (B, n) of flat inputs, differentiable in mu, xi, sigma and cap."""

    @staticmethod
    def forward(
        ctx: Any,
        mu: Tensor,
        xi: Tensor,
        sigma: Tensor,
        cap: Tensor,
        risk: RiskModel,
        backend: Backend,
    ) -> Tensor:
        solution = backend.solve(Problem(mu.detach(), xi.detach(), cap.detach(), risk))
        require_solved(solution)
        ctx.save_for_backward(mu, xi, cap, solution.weights, solution.multiplier, solution.status)
        ctx.risk, ctx.backend = risk, backend
        return solution.weights

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        mu, xi, cap, x, b, status = (saved.detach() for saved in ctx.saved_tensors)
        in_mu, in_xi, in_sigma, in_cap = ctx.needs_input_grad[:4]
        pinned = status == Status.PINNED
        require_gradients_exist(x, xi, pinned, in_xi=in_xi, in_risk=in_sigma or in_cap)
        u, w = ctx.backend.adjoint(
            Problem(mu, xi, cap, ctx.risk), Solution(x, b, status), upstream.contiguous()
        )
        return (
            u if in_mu else None,
            xi_gradient(xi, x, u) if in_xi else None,
            sigma_gradient(len(ctx.risk.sigma) == 1, x, b, u, w) if in_sigma else None,
            (w / 2).sum_to_size(cap.shape) if in_cap else None,
            None,
            None,
        )


def xi_gradient(xi: Tensor, x: Tensor, u: Tensor) -> Tensor:
    xx, xu = x * x, x * u
    if len(xi) == 1:
        # A shared ξ turns every sum, over assets and over rows, into a matrix-vector product.
        inverse_alpha = (xx @ xi[0]).rsqrt()
        zu_over_alpha = (xu @ xi[0]) * inverse_alpha * inverse_alpha
        return ((zu_over_alpha * inverse_alpha / 2) @ xx - inverse_alpha @ xu)[None]
    alpha_squared = (xx * xi).sum(-1, keepdim=True)
    zu_over_alpha = (xu * xi).sum(-1, keepdim=True) / alpha_squared
    return (xx * (zu_over_alpha / 2) - xu) * alpha_squared.rsqrt()


def sigma_gradient(shared: bool, x: Tensor, b: Tensor, u: Tensor, w: Tensor) -> Tensor:
    left = b[:, None] * u + w[:, None] / 2 * x
    outer = (left.T @ x)[None] if shared else left[:, :, None] * x[:, None, :]
    return -(outer + outer.mT) / 2
