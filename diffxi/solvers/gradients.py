"""The gradient rule, written once from the conditions in `problem/optimality.py`.

Away from kinks, a small change of the inputs leaves the same assets free and the same limits
binding. Let C hold those limits' gradients, with Σd for risk. Let H = λΣ + (Ξ − zzᵀ)/α, and K be
impact's curvature. For a loss with ∂L/∂x = g, the adjoint (u, w) solves, on the free assets,

    (H + K)u + Cᵀw = g,    Cu = 0.

u is zero on the other assets, and w on the other limits. With s = sign(x − holdings):

    ∂L/∂μ̂ = u                          ∂L/∂ξ = d∘(d·zᵀu/(2α) − u)/α
    ∂L/∂rate = −u∘its unit slope       ∂L/∂Σ = −sym((λu + w_risk·d/2) dᵀ)
    ∂L/∂v = w_risk/2                   ∂L/∂benchmark = Hu + w_risk·Σd
    ∂L/∂holdings = Ku + w_turnover·s   ∂L/∂risk_aversion = −uᵀΣd

An asset that sits on its holding, or on the benchmark at α = 0, moves with it. That input then also
gets the asset's entry of g − (H + K)u − Cᵀw. A full Ξ enters as Σ does, with 1/α for λ. The kernels
apply the rule for ξ, the benchmark and the holdings themselves, in `kernels/backward.py`.
"""

import math

import torch
from torch import Tensor

from diffxi.constants import GROSS, RISK, TURNOVER, Status
from diffxi.errors import GradientError
from diffxi.problem import optimality
from diffxi.problem.costs import RATES
from diffxi.problem.statement import Adjoint, Answer, Problem, Summary
from diffxi.problem.tensors import dot, ratio, times
from diffxi.problem.terms import COVARIANCE, TermTensors

# Below this a weight counts as not held, when asking whether √(dᵀΞd) sits at its kink.
HELD = 1e-9


def _require_gradients_exist(
    problem: Problem, answer: Answer, summary: Summary, wanted: set[str]
) -> None:
    """Refuse the two unbounded derivatives."""
    is_pinned = summary.worst >= Status.PINNED and bool((answer.status == Status.PINNED).any())
    if is_pinned and wanted & {"max_variance", *COVARIANCE}:
        raise GradientError(
            "max_variance equals the minimum variance, where the weights move as "
            "√(v − v_min) and have no derivative in max_variance or sigma. "
            "Raise max_variance, or detach those two."
        )
    if summary.has_zero_xi and wanted & {"xi", "full_xi"}:
        xi = problem.xi_diagonal
        d = answer.weights.view(*problem.batch, -1) - problem.benchmark  # NaN on a bad row
        is_held = d.abs() > HELD
        if bool((is_penalised := (is_held & (xi > 0)).any(-1)).all()):
            return
        # One asset held alone, such as cash, has no other to give way to.
        can_shift = (is_held.sum(-1) > 1) | ((xi.amax(-1) == 0) & ~d[..., 0].isnan())
        if bool((can_shift & ~is_penalised).any()):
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
    terms: TermTensors,
    answer: Answer,
    summary: Summary,
    upstream: Tensor,
    adjoint: Adjoint,
    wanted: set[str],
) -> TermTensors:
    """The gradients in the wanted terms, each in its term's own shape."""

    def by_row(values: Tensor) -> Tensor:
        return values if len(problem.batch) == 1 else values.view(problem.batch + values.shape[1:])

    _require_gradients_exist(problem, answer, summary, wanted)
    own = {"mu_hat": adjoint.u, "xi": adjoint.in_xi}
    own |= {"benchmark": adjoint.in_benchmark, "holdings": adjoint.in_holdings}
    found = {name: by_row(each) for name, each in own.items() if each is not None}
    if summary.worst > Status.BINDING or not wanted <= found.keys():
        x, multipliers, status = map(by_row, answer[:3])
        d, u, w, upstream = (
            x - problem.benchmark,
            found["mu_hat"],
            by_row(adjoint.w),
            by_row(upstream),
        )
        if summary.worst > Status.BINDING:
            is_solved = (status < Status.FAILED)[..., None]
            d, multipliers, upstream = (
                each.where(is_solved, 0.0) for each in (d, multipliers, upstream)
            )
            moves = ~_is_held_at_least_risk(problem, multipliers, status, u, upstream)
            found |= {name: found[name] * moves for name in found.keys() & {"mu_hat", "xi"}}
        left = wanted - found.keys()
        found |= _in_objective(problem, d, found["mu_hat"], left)
        if left & {"max_variance", *COVARIANCE}:
            found["max_variance"] = w[..., RISK] / 2
            pull = torch.addcmul(
                optimality.total_aversion(problem, multipliers) * u, w[..., RISK:] / 2, d
            )
            found |= _in_covariance(terms, pull, d, left)
        if left & {"benchmark", "holdings"}:
            found |= _in_anchors(problem, d, multipliers, upstream, u, w)
    return {name: _summed(found[name], terms[name].shape) for name in wanted}


def _summed(by_row: Tensor, shape: torch.Size) -> Tensor:
    return by_row.reshape(shape) if by_row.numel() == shape.numel() else by_row.sum_to_size(shape)


def _in_objective(problem: Problem, d: Tensor, u: Tensor, wanted: set[str]) -> TermTensors:
    found = {}
    if "xi" in wanted:
        found["xi"] = _in_xi(problem.xi, d, u)
    if "full_xi" in wanted:
        force = times(problem.full_xi, d)
        square = dot(force, d)
        pull = ratio(u - d * ratio(dot(force, u), 2 * square), square.sqrt())
        found["full_xi"] = _in_matrix(pull, d, problem.full_xi.shape)
    if rates := wanted & RATES.keys():
        trades = problem.trades(d)
        slopes = problem.costs.unit_slopes(trades, trades.sign(), (d + problem.benchmark).sign())
        found |= {name: -slopes[name] * u for name in rates}
    if "risk_aversion" in wanted:
        found["risk_aversion"] = -dot(u, problem.sigma.times(d))[..., 0]
    return found


def _is_held_at_least_risk(
    problem: Problem, multipliers: Tensor, status: Tensor, u: Tensor, upstream: Tensor
) -> Tensor:
    """Rows (..., 1) that only a finite stand-in for the total aversion lets the objective move."""
    is_at_least_risk = (status == Status.PINNED) | (status == Status.CAP_RELAXED)
    resisted = optimality.total_aversion(problem, multipliers) * dot(u, problem.sigma.times(u))
    return is_at_least_risk[..., None] & (2 * resisted > dot(u, upstream))


def _in_xi(xi: Tensor, d: Tensor, u: Tensor) -> Tensor:
    """For each row. It is zero at α = 0."""
    inverse_alpha = dot(xi * d, d).rsqrt().nan_to_num(posinf=0.0)
    zu_over_alpha = dot(xi * d, u) * inverse_alpha * inverse_alpha
    return d * (d * (zu_over_alpha / 2) - u) * inverse_alpha


def _outer(left: Tensor, right: Tensor, shape: torch.Size) -> Tensor:
    """left·rightᵀ, summed over the rows that share a matrix of this shape."""
    if math.prod(shape[:-2]) != 1:
        return (left[..., :, None] * right[..., None, :]).sum_to_size(shape)
    rows = math.prod(left.shape[:-1])
    return (left.reshape(rows, shape[-2]).T @ right.reshape(rows, shape[-1])).view(shape)


def _in_matrix(left: Tensor, right: Tensor, shape: torch.Size) -> Tensor:
    """−sym(left·rightᵀ): the gradient of −leftᵀM·right in a symmetric M."""
    outer = _outer(left, right, shape)
    return -(outer + outer.mT) / 2


def _in_covariance(terms: TermTensors, left: Tensor, d: Tensor, wanted: set[str]) -> TermTensors:
    if "sigma" in terms:
        return {"sigma": _in_matrix(left, d, terms["sigma"].shape)} if "sigma" in wanted else {}
    loadings, factors = terms["loadings"], terms["factor_covariance"]
    of_left, of_d = times(loadings.mT, left), times(loadings.mT, d)
    found = {
        "specific_variance": -left * d,
        "factor_covariance": _in_matrix(of_left, of_d, factors.shape),
    }
    if "loadings" in wanted:
        first = _outer(left, times(factors, of_d), loadings.shape)
        found["loadings"] = -first - _outer(d, times(factors, of_left), loadings.shape)
    return found


def _in_anchors(
    problem: Problem, d: Tensor, multipliers: Tensor, upstream: Tensor, u: Tensor, w: Tensor
) -> TermTensors:
    """The gradients in the benchmark and in the holdings."""
    at, trades = optimality.forces(problem, d, multipliers), problem.trades(d)
    trading, held = optimality.total_cost(problem, multipliers), (d + problem.benchmark).sign()
    curved = ratio(problem.xi * u - at.estimation * dot(at.estimation, u), at.alpha)
    curved = curved + optimality.total_aversion(problem, multipliers) * problem.sigma.times(u)
    in_benchmark = curved + w[..., RISK, None] * at.covariances
    on_benchmark = (at.alpha == 0) & (problem.xi > 0)
    # An asset that a bound holds on its holding would stay behind, and so be traded.
    push = at.net - optimality.position_slope(problem, multipliers, held)
    on_holding = (
        (trades == 0) & (push.abs() <= trading * (1 + 1e-6)) & (trading > 0) & ~on_benchmark
    )
    sides = torch.where(trades == 0, push.sign() * ~on_holding, trades.sign())
    in_holdings = w[..., TURNOVER, None] * sides + optimality.impact_curvature(problem, at) * u
    left = upstream - in_benchmark - in_holdings - optimality.linear_charge(problem, w)
    left = left - w[..., GROSS, None] * held
    return {
        "benchmark": in_benchmark + left * on_benchmark,
        "holdings": in_holdings + left * on_holding,
    }
