"""The optimality conditions, stated once.

Write d = x − benchmark, α = √(dᵀΞd), and z = Ξd/α. At α = 0, z is any vector with zᵀΞ⁻¹z ≤ 1.
The *total aversion* λ is the risk aversion plus the cap's multiplier. With the multipliers ν of the
linear limits A (the budget is the first), τ of turnover and γ of gross exposure, the *net* gain
from one more unit of an asset is

    net = μ̂ − z − λΣd − Aᵀν − impact's slope.

A feasible x is optimal when each limit with a multiplier is met exactly, and for each asset

    net ∈ (cost + τ)·∂|x − holdings| + γ·∂|x| + ∂(fees on x) + the normal cone of its bounds.

An asset is *free* where that set is a single number. Otherwise it sits on a *knot*: a bound, its
holding, or zero. The functions here take d, which keeps its digits where x would lose them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffxi.constants import BUDGET, CAP_ROUNDING, GROSS, RISK, TURNOVER, Status
from diffxi.problem import tensors
from diffxi.problem.costs import ON_POSITIONS
from diffxi.problem.solution import Charges
from diffxi.problem.statement import LINEAR, Answer, Problem
from diffxi.problem.tensors import dot, ratio

_CAP_ROUNDING = {torch.float64: CAP_ROUNDING, torch.float32: 0.1}


class Forces(NamedTuple):
    alpha: Tensor  # (..., 1)
    estimation: Tensor  # z
    covariances: Tensor  # Σd
    impact: Tensor  # its slope
    net: Tensor
    least: Tensor  # the ends of the set in which `net` must lie
    most: Tensor


def total_aversion(problem: Problem, multipliers: Tensor) -> Tensor:
    """λ, (..., 1)."""
    return (multipliers[..., RISK] + problem.risk_aversion)[..., None]


def total_cost(problem: Problem, multipliers: Tensor) -> Tensor:
    """cost + τ, (..., n)."""
    return problem.cost + multipliers[..., TURNOVER, None]


def position_slope(problem: Problem, multipliers: Tensor, position: Tensor) -> Tensor:
    """What a unit of weight pays for the fee and the gross limit, under this sign of x."""
    return torch.addcmul(
        problem.costs.position_slope(position), multipliers[..., GROSS, None], position
    )


def paid(problem: Problem, multipliers: Tensor, side: Tensor, position: Tensor) -> Tensor:
    """All that it pays but impact, under these signs of the trade and of x."""
    total = total_cost(problem, multipliers) * side
    return (
        total + position_slope(problem, multipliers, position)
        if problem.has_knot_at_zero
        else total
    )


def impact_slope(problem: Problem, d: Tensor) -> Tensor:
    if "impact" not in problem.given:
        return problem.impact
    return problem.costs.impact_slope(problem.trades(d))


def impact_curvature(problem: Problem, at: Forces, force: Tensor | float = 0.0) -> Tensor:
    """Over the move that would use up this force."""
    if "impact" not in problem.given:
        return problem.impact
    return problem.costs.curvature(at.impact, force)


def impact_size(problem: Problem, d: Tensor) -> Tensor | float:
    """Its slopes times the trades, (..., 1)."""
    return dot(impact_slope(problem, d), problem.trades(d)) if "impact" in problem.given else 0.0


def linear_charge(problem: Problem, multipliers: Tensor) -> Tensor:
    """Aᵀν, (..., n)."""
    exposures = multipliers[..., LINEAR][..., 1:]
    return multipliers[..., BUDGET, None] + tensors.times(problem.exposure_matrix.mT, exposures)


def _beside(values: Tensor) -> Tensor:
    sign = values.sign()
    return torch.stack([sign - 0.5, sign + 0.5]).sign_()


def signs_beside(problem: Problem, d: Tensor) -> tuple[Tensor, Tensor]:
    """The signs of the trade and of the position, each (2, ..., n): just below d, then above it."""
    side = _beside(problem.trades(d))
    # Without a knot at zero, nothing is charged on the position's sign.
    return side, _beside(d + problem.benchmark) if problem.has_knot_at_zero else side


def forces(problem: Problem, d: Tensor, multipliers: Tensor) -> Forces:
    benchmark, xi = problem.benchmark, problem.xi
    least, most = paid(problem, multipliers, *signs_beside(problem, d))
    least = least.masked_fill(d <= problem.min_weight - benchmark, -math.inf)
    most = most.masked_fill(d >= problem.max_weight - benchmark, math.inf)
    covariances, alpha = problem.sigma.times(d), dot(xi * d, d).sqrt()
    gain = problem.mu_hat - total_aversion(problem, multipliers) * covariances
    gain, impact = gain - linear_charge(problem, multipliers), impact_slope(problem, d)
    if "impact" in problem.given:
        gain = gain - impact
    # At α = 0, z takes up as much as it may of what the knots leave.
    left = (gain - gain.clamp(least, most)) * (xi > 0)
    at_apex = left / dot(left, ratio(left, xi)).sqrt().clamp(min=1)
    z = torch.where(alpha > 0, xi * d / alpha, at_apex)
    return Forces(alpha, z, covariances, impact, gain - z, least, most)


def is_free(problem: Problem, at: Forces) -> Tensor:
    """Whether each asset is off its knots. At α = 0, Ξ holds every asset that it penalises."""
    return (at.least == at.most) & ((at.alpha > 0) | (problem.xi == 0))


def limit_ranges(problem: Problem) -> tuple[Tensor, Tensor]:
    """The least and the most that each limit allows, (..., limits). Risk counts as dᵀΣd/2."""
    budget = problem.budget[..., None]
    infinity = torch.full_like(budget, math.inf)
    budgets = (budget, budget) if "budget" in problem.given else (-infinity, infinity)
    others = problem.max_turnover, problem.max_gross, problem.max_variance / 2
    return (
        tensors.joined([budgets[0], problem.exposure_lower, *[-infinity] * 3]),
        tensors.joined([budgets[1], problem.exposure_upper, *(each[..., None] for each in others)]),
    )


def limit_values(problem: Problem, d: Tensor, covariances: Tensor) -> Tensor:
    """How much of each limit is used, (..., limits)."""
    x = d + problem.benchmark
    turnover = problem.trades(d).abs().sum(-1, keepdim=True)
    linear = x.sum(-1, keepdim=True), tensors.times(problem.exposure_matrix, x)
    return tensors.joined([*linear, turnover, x.abs().sum(-1, True), dot(d, covariances) / 2])


def limit_sizes(
    problem: Problem, d: Tensor, multipliers: Tensor, values: Tensor, worth: Tensor
) -> Tensor:
    """What each limit's breach is measured against. `worth` is the objective's size, (..., 1)."""
    size = values[..., GROSS, None].clamp(min=1)
    # Near the least variance x moves as the cap's square root, so a large λ holds it closer.
    of_cap = (worth / total_aversion(problem, multipliers)).where(
        multipliers[..., RISK, None] > 0, math.inf
    )
    unhedged = dot(problem.sigma.variances.sqrt(), d.abs()).square()
    of_cap = of_cap.minimum(values[..., RISK:].abs()) + _CAP_ROUNDING[d.dtype] * unhedged
    return tensors.joined([size, size * problem.exposure_matrix.abs().amax(-1), size, size, of_cap])


def binding_limits(problem: Problem, answer: Answer) -> Tensor:
    """The limits (B, limits) that stay met when the inputs move. One that gave way does not."""
    floor, ceiling = limit_ranges(problem)
    is_equation = tensors.flattened(floor == ceiling, problem.batch, 1)
    binding = (answer.multipliers != 0) | is_equation
    binding[:, TURNOVER] &= answer.status != Status.TURNOVER_RELAXED
    binding[:, RISK] &= (answer.status != Status.PINNED) & (answer.status != Status.CAP_RELAXED)
    return binding


def typical_force(problem: Problem) -> Tensor:
    """The size of the forecasts' differences and the spreads, (..., 1), or a stand-in for zero.

    The other rates are left out, since a large one may never be paid.
    """
    mu_hat = problem.mu_hat - centre(problem)
    size = mu_hat.abs().mean(-1, keepdim=True) + problem.cost.mean(-1, keepdim=True)
    variances = problem.sigma.variances
    least_variance = _least_positive(variances).maximum(1e-6 * variances.amax(-1, keepdim=True))
    for stand_in in (
        _least_positive(problem.xi).sqrt(),
        problem.risk_aversion[..., None] * least_variance,
        (problem.impact - problem.costs.position_slope(-torch.ones_like(mu_hat))).mean(
            -1, keepdim=True
        ),
    ):
        size = torch.where(size > 0, size, stand_in)
    return torch.where(size > 0, size, 1.0)


def _least_positive(values: Tensor) -> Tensor:
    least = values.masked_fill(values <= 0, math.inf).amin(-1, keepdim=True)
    return least.nan_to_num(posinf=0.0)


def centre(problem: Problem) -> Tensor:
    """The level (..., 1) that a budget lets us take off every forecast. Ties stay exact."""
    best = problem.mu_hat.amax(-1, keepdim=True)
    level = best + (problem.mu_hat - best).mean(-1, keepdim=True)
    return level if "budget" in problem.given else torch.zeros_like(level)


def residual(problem: Problem, d: Tensor, multipliers: Tensor, at: Forces, unit: Tensor) -> Tensor:
    """The worst breach (..., 1) of a condition, relative to its terms and to `typical_force`."""
    volatility, magnitudes = problem.sigma.variances.sqrt(), multipliers.abs()
    size = unit + problem.mu_hat.abs() + at.estimation.abs() + total_cost(problem, multipliers)
    size = size + total_aversion(problem, multipliers) * dot(volatility, d.abs()) * volatility
    size = size + (magnitudes[..., BUDGET] + magnitudes[..., GROSS])[..., None]
    size = size + tensors.times(problem.exposure_matrix.abs().mT, magnitudes[..., 1:TURNOVER])
    left = at.net - at.net.clamp(at.least, at.most)
    if not problem.given.isdisjoint(ON_POSITIONS):
        size = size - problem.costs.position_slope((d + problem.benchmark).sign())
    if "impact" in problem.given:
        # A trade is a difference of weights. Where the slope is steep, their rounding moves it.
        stiffness = impact_curvature(problem, at, left)
        size = size + at.impact.abs() + stiffness * (d.abs() + 1 / problem.assets)
    stationarity = left.abs() / size
    values = limit_values(problem, d, at.covariances)
    sizes = limit_sizes(problem, d, multipliers, values, unit + at.alpha)
    floor, ceiling = limit_ranges(problem)
    over, under = values - ceiling, floor - values
    slack = torch.where(multipliers > 0, -over, torch.where(multipliers < 0, -under, 0.0))
    limits = over.maximum(under).maximum(slack) / sizes.clamp(min=torch.finfo(d.dtype).tiny)
    benchmark = problem.benchmark
    bounds = (problem.min_weight - benchmark - d).maximum(d - (problem.max_weight - benchmark))
    return stationarity.maximum(bounds).amax(-1, keepdim=True).maximum(limits.amax(-1, True))


def charges(problem: Problem, d: Tensor, multipliers: Tensor) -> Charges:
    """μ̂, split among the terms of the conditions."""
    at, trades = forces(problem, d, multipliers), problem.trades(d)
    side, position = trades.sign(), (d + problem.benchmark).sign()
    trading = total_cost(problem, multipliers)
    # On a knot a sign may be anything in [−1, 1]. That at the holding takes up what it can first.
    left = at.net - position_slope(problem, multipliers, position)
    side = side.where(side != 0, ratio(left, trading).clamp(-1, 1))
    left = at.net - trading * side
    most = position_slope(problem, multipliers, left.sign()).abs()
    position = position.where(position != 0, ratio(left, most).clamp(-1, 1))
    budget, slopes = (
        multipliers[..., BUDGET, None],
        problem.costs.unit_slopes(trades, side, position),
    )
    return Charges(
        estimation=at.estimation,
        risk=multipliers[..., RISK, None] * at.covariances,
        risk_aversion=problem.risk_aversion[..., None] * at.covariances,
        budget=budget.expand_as(d),
        exposures=linear_charge(problem, multipliers) - budget,
        turnover=multipliers[..., TURNOVER, None] * side,
        gross=multipliers[..., GROSS, None] * position,
        bounds=at.net - paid(problem, multipliers, side, position),
        **{name: getattr(problem, name) * slope for name, slope in slopes.items()},
    )
