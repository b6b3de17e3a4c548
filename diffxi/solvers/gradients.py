"""The gradient rule, written once from the conditions in `problem/optimality.py`.

Away from kinks, a small change of the inputs leaves the same assets free and the same limits
binding. Let C hold those limits' gradients, with Σd for risk, and H = λΣ + (Ξ − zzᵀ)/α. For a loss
with ∂L/∂x = g, the adjoint (u, w) solves, on the free assets,

    Hu + Cᵀw = g,    Cu = 0.

u is zero on the other assets, and w on the other limits. With s = sign(x − holdings):

    ∂L/∂μ̂ = u                     ∂L/∂ξ = d∘(d·zᵀu/(2α) − u)/α
    ∂L/∂cost = −s∘u               ∂L/∂Σ = −sym((λu + w_risk·d/2) dᵀ)
    ∂L/∂v = w_risk/2              ∂L/∂benchmark = Hu + w_risk·Σd
    ∂L/∂holdings = w_turnover·s

An asset that sits on its holding, or on the benchmark at α = 0, moves with it. That input then
also gets the asset's entry of g − Hu − Cᵀw.
"""

import math

import torch
from torch import Tensor

from diffxi.errors import GradientError
from diffxi.problem import optimality
from diffxi.problem.solution import Status
from diffxi.problem.statement import GROSS, RISK, TURNOVER, Adjoint, Answer, Problem
from diffxi.problem.tensors import dot, ratio, times
from diffxi.problem.terms import COVARIANCE, Terms

# Below this a weight counts as not held, when asking whether √(dᵀΞd) sits at its kink.
HELD = 1e-9


def require_gradients_exist(
    d: Tensor, xi: Tensor, pinned: Tensor, *, in_xi: bool, in_risk: bool
) -> None:
    """Refuse the two unbounded derivatives. `d` is NaN on a row that has no portfolio."""
    if in_risk and bool(pinned.any()):
        raise GradientError(
            "max_variance equals the minimum variance, where the weights move as "
            "√(v − v_min) and have no derivative in max_variance or sigma. "
            "Raise max_variance, or detach those two."
        )
    if in_xi and d.numel() and float(xi.min()) == 0:
        is_held = d.abs() > HELD
        # One asset held alone, such as cash, has no other to give way to.
        can_shift = (is_held.sum(-1) > 1) | ((xi.amax(-1) == 0) & ~d[..., 0].isnan())
        if bool((can_shift & ~((xi > 0) & is_held).any(-1)).any()):
            raise GradientError(
                "xi is zero on every asset held, where the derivative in xi is unbounded. "
                "Use a small positive xi, or detach it."
            )


def second_derivative_error() -> GradientError:
    return GradientError(
        "The robust layer has no second derivative. Differentiate it without create_graph=True."
    )


def in_terms(
    problem: Problem,
    terms: Terms,
    answer: Answer,
    upstream: Tensor,
    adjoint: Adjoint,
    wanted: set[str],
) -> Terms:
    """The gradients in the wanted terms, each in its term's own shape."""

    def by_row(values: Tensor) -> Tensor:
        return values if len(problem.batch) == 1 else values.view(problem.batch + values.shape[1:])

    x, prices, status = map(by_row, answer[:3])
    d = x - problem.benchmark if "benchmark" in terms else x
    in_risk = bool(wanted & {"max_variance", *COVARIANCE})
    require_gradients_exist(
        d, problem.xi, status == Status.PINNED, in_xi="xi" in wanted, in_risk=in_risk
    )
    u, w = by_row(adjoint.u), by_row(adjoint.w)
    of_objective = u
    if problem.rows and int(answer.status.max()) > Status.BINDING:
        is_solved = (status < Status.FAILED)[..., None]
        d, prices, u, w, upstream = (
            each.where(is_solved, 0.0) for each in (d, prices, u, w, by_row(upstream))
        )
        of_objective = u * ~_is_held_at_least_risk(problem, prices, status, u, upstream)

    found = {"mu_hat": of_objective}
    if "xi" in wanted:
        found["xi"] = xi_gradient(problem.xi, d, of_objective)
    if "cost" in wanted:
        found["cost"] = -_trades(problem, d).sign() * of_objective
    if in_risk:
        found["max_variance"] = w[..., RISK] / 2
        left = torch.addcmul(optimality.risk_price(problem, prices) * u, w[..., RISK, None] / 2, d)
        found |= _in_covariance(terms, left, d, wanted)
    if wanted & {"benchmark", "holdings"}:
        direct = adjoint.in_benchmark, adjoint.in_holdings
        if direct[0] is not None and direct[1] is not None:
            found["benchmark"], found["holdings"] = by_row(direct[0]), by_row(direct[1])
        else:
            found |= _in_anchors(problem, d, prices, upstream.view_as(d), u, w)
    return {name: found[name].sum_to_size(terms[name].shape) for name in wanted}


def _is_held_at_least_risk(
    problem: Problem, prices: Tensor, status: Tensor, u: Tensor, upstream: Tensor
) -> Tensor:
    """Rows (..., 1) that only a finite stand-in for the price of risk lets the objective move."""
    is_at_least_risk = (status == Status.PINNED) | (status == Status.CAP_RELAXED)
    resisted = optimality.risk_price(problem, prices) * dot(u, problem.sigma.times(u))
    return is_at_least_risk[..., None] & (2 * resisted > dot(u, upstream))


def _trades(problem: Problem, d: Tensor) -> Tensor:
    return d - (problem.holdings - problem.benchmark)


def xi_gradient(xi: Tensor, d: Tensor, u: Tensor) -> Tensor:
    """Summed over the rows if they share ξ, and else for each row. It is zero at α = 0."""
    dd, du = d * d, d * u
    if math.prod(xi.shape[:-1]) != 1:
        inverse_alpha = dot(dd, xi).rsqrt().nan_to_num(posinf=0.0)
        zu_over_alpha = dot(du, xi) * inverse_alpha * inverse_alpha
        return (dd * (zu_over_alpha / 2) - du) * inverse_alpha
    # A shared ξ turns every sum, over assets and over rows, into a matrix-vector product.
    own, assets = xi.flatten(), d.shape[-1]
    dd, du = dd.view(-1, assets), du.view(-1, assets)
    inverse_alpha = (dd @ own).rsqrt_().nan_to_num_(posinf=0.0)
    zu_over_alpha = (du @ own) * inverse_alpha * inverse_alpha
    return ((zu_over_alpha * inverse_alpha / 2) @ dd - inverse_alpha @ du).view(xi.shape)


def _outer(left: Tensor, right: Tensor, shape: torch.Size) -> Tensor:
    """left·rightᵀ, summed over the rows that share a matrix of this shape."""
    if math.prod(shape[:-2]) != 1:
        return (left[..., :, None] * right[..., None, :]).sum_to_size(shape)
    rows = math.prod(left.shape[:-1])
    return (left.reshape(rows, shape[-2]).T @ right.reshape(rows, shape[-1])).view(shape)


def matrix_gradient(left: Tensor, right: Tensor, shape: torch.Size) -> Tensor:
    """−sym(left·rightᵀ): the gradient of −leftᵀM·right in a symmetric M."""
    outer = _outer(left, right, shape)
    return -(outer + outer.mT) / 2


def _in_covariance(terms: Terms, left: Tensor, d: Tensor, wanted: set[str]) -> Terms:
    if "sigma" in terms:
        return (
            {"sigma": matrix_gradient(left, d, terms["sigma"].shape)} if "sigma" in wanted else {}
        )
    loadings, factors = terms["loadings"], terms["factor_covariance"]
    of_left, of_d = times(loadings.mT, left), times(loadings.mT, d)
    found = {
        "specific_variance": -left * d,
        "factor_covariance": matrix_gradient(of_left, of_d, factors.shape),
    }
    if "loadings" in wanted:
        first = _outer(left, times(factors, of_d), loadings.shape)
        found["loadings"] = -first - _outer(d, times(factors, of_left), loadings.shape)
    return found


def _in_anchors(
    problem: Problem, d: Tensor, prices: Tensor, upstream: Tensor, u: Tensor, w: Tensor
) -> Terms:
    """The gradients in the benchmark and in the holdings."""
    at, trades = optimality.forces(problem, d, prices), _trades(problem, d)
    trading, held = optimality.trading_price(problem, prices), (d + problem.benchmark).sign()
    curved = ratio(problem.xi * u - at.estimation * dot(at.estimation, u), at.alpha)
    curved = curved + optimality.risk_price(problem, prices) * problem.sigma.times(u)
    in_benchmark = curved + w[..., RISK, None] * at.covariances
    on_benchmark = (at.alpha == 0) & (problem.xi > 0)
    # An asset that a bound holds on its holding would stay behind, and so be traded.
    push = at.net - prices[..., GROSS, None] * held
    on_holding = (
        (trades == 0) & (push.abs() <= trading * (1 + 1e-6)) & (trading > 0) & ~on_benchmark
    )
    sides = torch.where(trades == 0, push.sign() * ~on_holding, trades.sign())
    in_holdings = w[..., TURNOVER, None] * sides
    left = upstream - in_benchmark - in_holdings - optimality.linear_charge(problem, w)
    left = left - w[..., GROSS, None] * held
    return {
        "benchmark": in_benchmark + left * on_benchmark,
        "holdings": in_holdings + left * on_holding,
    }
