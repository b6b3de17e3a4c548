"""The optimality conditions, stated once.

Write d = x − benchmark, α = √(dᵀΞd), and z = Ξd/α. At α = 0, z is any vector with zᵀΞ⁻¹z ≤ 1.
With the prices λ of risk, ν of the linear limits A (the budget is the first), τ of turnover and
γ of gross exposure, the *net* gain from one more unit of an asset is

    net = μ̂ − z − λΣd − Aᵀν.

A feasible x is optimal when each limit with a price is met exactly, and for each asset

    net ∈ (cost + τ)·∂|x − holdings| + γ·∂|x| + the normal cone of its bounds.

An asset is *free* where that set is a single number. Otherwise it sits on a *knot*: a bound, its
holding, or zero. The functions here take d, which keeps its digits where x would lose them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffxi.constants import BUDGET, CAP_ROUNDING, GROSS, RISK, TURNOVER, Status
from diffxi.problem import tensors
from diffxi.problem.solution import Charges
from diffxi.problem.statement import LINEAR, Answer, Problem
from diffxi.problem.tensors import dot, ratio

_CAP_ROUNDING = {torch.float64: CAP_ROUNDING, torch.float32: 0.1}


class Forces(NamedTuple):
    alpha: Tensor  # (..., 1)
    estimation: Tensor  # z
    covariances: Tensor  # Σd
    net: Tensor
    least: Tensor  # the ends of the set in which `net` must lie
    most: Tensor


def risk_price(problem: Problem, prices: Tensor) -> Tensor:
    """λ, (..., 1)."""
    return (prices[..., RISK] + problem.risk_aversion)[..., None]


def trading_price(problem: Problem, prices: Tensor) -> Tensor:
    """cost + τ, (..., n)."""
    return problem.cost + prices[..., TURNOVER, None]


def linear_charge(problem: Problem, prices: Tensor) -> Tensor:
    """Aᵀν, (..., n)."""
    exposures = prices[..., LINEAR][..., 1:]
    return prices[..., BUDGET, None] + tensors.times(problem.exposure_matrix.mT, exposures)


def _slopes(d: Tensor, knot: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes of |d − knot| to the left and to the right."""
    side = (d - knot).sign()
    at_knot = 1 - side.abs()
    return side - at_knot, side + at_knot


def trading_range(
    problem: Problem, d: Tensor, trading: Tensor, gross: Tensor
) -> tuple[Tensor, Tensor]:
    """The ends of  trading·∂|x − holdings| + gross·∂|x|."""
    traded = _slopes(d, problem.holdings - problem.benchmark)
    held = _slopes(d, -problem.benchmark)
    return trading * traded[0] + gross * held[0], trading * traded[1] + gross * held[1]


def forces(problem: Problem, d: Tensor, prices: Tensor) -> Forces:
    benchmark, xi = problem.benchmark, problem.xi
    least, most = trading_range(
        problem, d, trading_price(problem, prices), prices[..., GROSS, None]
    )
    least = least.masked_fill(d <= problem.min_weight - benchmark, -math.inf)
    most = most.masked_fill(d >= problem.max_weight - benchmark, math.inf)
    covariances, alpha = problem.sigma.times(d), dot(xi * d, d).sqrt()
    gain = problem.mu_hat - risk_price(problem, prices) * covariances
    gain = gain - linear_charge(problem, prices)
    # At α = 0, z takes up as much as it may of what the knots leave.
    left = (gain - gain.clamp(least, most)) * (xi > 0)
    at_apex = left / dot(left, ratio(left, xi)).sqrt().clamp(min=1)
    z = torch.where(alpha > 0, xi * d / alpha, at_apex)
    return Forces(alpha, z, covariances, gain - z, least, most)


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
    turnover = (d - (problem.holdings - problem.benchmark)).abs().sum(-1, keepdim=True)
    linear = x.sum(-1, keepdim=True), tensors.times(problem.exposure_matrix, x)
    return tensors.joined([*linear, turnover, x.abs().sum(-1, True), dot(d, covariances) / 2])


def limit_sizes(
    problem: Problem, d: Tensor, prices: Tensor, values: Tensor, worth: Tensor
) -> Tensor:
    """What each limit's breach is measured against. `worth` is the objective's size, (..., 1)."""
    size = values[..., GROSS, None].clamp(min=1)
    # Near the least variance x moves as the cap's square root, so a steep price holds it closer.
    of_cap = (worth / risk_price(problem, prices)).where(prices[..., RISK, None] > 0, math.inf)
    unhedged = dot(problem.sigma.variances.sqrt(), d.abs()).square()
    of_cap = of_cap.minimum(values[..., RISK:].abs()) + _CAP_ROUNDING[d.dtype] * unhedged
    return tensors.joined([size, size * problem.exposure_matrix.abs().amax(-1), size, size, of_cap])


def binding_limits(problem: Problem, answer: Answer) -> Tensor:
    """The limits (B, limits) that stay met when the inputs move. One that gave way does not."""
    floor, ceiling = limit_ranges(problem)
    is_equation = tensors.flattened(floor == ceiling, problem.batch, 1)
    binding = (answer.prices != 0) | is_equation
    binding[:, TURNOVER] &= answer.status != Status.TURNOVER_RELAXED
    binding[:, RISK] &= (answer.status != Status.PINNED) & (answer.status != Status.CAP_RELAXED)
    return binding


def typical_force(problem: Problem) -> Tensor:
    """The size of the forecasts' differences and the costs, (..., 1), or a stand-in for zero."""
    mu_hat = problem.mu_hat - centre(problem)
    size = mu_hat.abs().mean(-1, keepdim=True) + problem.cost.mean(-1, keepdim=True)
    variances = problem.sigma.variances
    calmest = _least_positive(variances).maximum(1e-6 * variances.amax(-1, keepdim=True))
    for stand_in in (
        _least_positive(problem.xi).sqrt(),
        problem.risk_aversion[..., None] * calmest,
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


def residual(problem: Problem, d: Tensor, prices: Tensor, at: Forces, unit: Tensor) -> Tensor:
    """The worst breach (..., 1) of a condition, relative to its terms and to `typical_force`."""
    volatility, magnitudes = problem.sigma.variances.sqrt(), prices.abs()
    size = unit + problem.mu_hat.abs() + at.estimation.abs() + trading_price(problem, prices)
    size = size + risk_price(problem, prices) * dot(volatility, d.abs()) * volatility
    size = size + (magnitudes[..., BUDGET] + magnitudes[..., GROSS])[..., None]
    size = size + tensors.times(problem.exposure_matrix.abs().mT, magnitudes[..., 1:TURNOVER])
    stationarity = (at.net - at.net.clamp(at.least, at.most)).abs() / size
    values = limit_values(problem, d, at.covariances)
    sizes = limit_sizes(problem, d, prices, values, unit + at.alpha)
    floor, ceiling = limit_ranges(problem)
    over, under = values - ceiling, floor - values
    slack = torch.where(prices > 0, -over, torch.where(prices < 0, -under, 0.0))
    limits = over.maximum(under).maximum(slack) / sizes.clamp(min=torch.finfo(d.dtype).tiny)
    benchmark = problem.benchmark
    bounds = (problem.min_weight - benchmark - d).maximum(d - (problem.max_weight - benchmark))
    return stationarity.maximum(bounds).amax(-1, keepdim=True).maximum(limits.amax(-1, True))


def charges(problem: Problem, d: Tensor, prices: Tensor) -> Charges:
    """μ̂, split among the terms of the conditions."""
    at, benchmark = forces(problem, d, prices), problem.benchmark
    trading, gross = trading_price(problem, prices), prices[..., GROSS, None]
    side, held = (d - (problem.holdings - benchmark)).sign(), (d + benchmark).sign()
    # On a knot a slope may be anything in [−1, 1]. Trading takes up what it can, then gross.
    side = torch.where(side == 0, ratio(at.net - gross * held, trading).clamp(-1, 1), side)
    held = torch.where(held == 0, ratio(at.net - trading * side, gross).clamp(-1, 1), held)
    budget = prices[..., BUDGET, None].expand_as(d)
    return Charges(
        estimation=at.estimation,
        risk=risk_price(problem, prices) * at.covariances,
        budget=budget,
        exposures=linear_charge(problem, prices) - budget,
        cost=problem.cost * side,
        turnover=prices[..., TURNOVER, None] * side,
        gross=gross * held,
        bounds=at.net - trading * side - gross * held,
    )
