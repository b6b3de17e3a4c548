"""A flat problem in the form that the general method works on.

The unknowns are the active weights d, and the objective is divided by its own size. Each asset's
range is cut at its holding and at zero into *segments*, on which turnover, gross exposure and
all the costs but impact are linear.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffxi.constants import BUDGET, FAR, GROSS, TURNOVER
from diffxi.problem import optimality, tensors
from diffxi.problem.statement import Problem
from diffxi.solvers.torch_backend.batching import Batch
from diffxi.solvers.torch_backend.precision import PRECISIONS, Precision, precision_of


@dataclass(frozen=True)
class Program(Batch):
    problem: Problem  # with a centred μ̂, finite bounds, and an objective of size 1
    unit: Tensor  # (B, 1), the size of the original objective
    centre: Tensor  # (B, 1), what was taken off μ̂
    knots: Tensor  # (B, segments + 1, n), rising
    slopes: Tensor  # (B, 2, segments, n), of turnover and of gross exposure on each segment
    matrix: Tensor  # (1|B, m + 1, n), the budget and the exposures
    floor: Tensor  # (B, limits)
    ceiling: Tensor  # (B, limits)
    typical_weight: Tensor  # (B, 1)

    @property
    def precision(self) -> Precision:
        return PRECISIONS[self.unit.dtype]

    @property
    def lower(self) -> Tensor:
        return self.knots[:, 0]

    @property
    def upper(self) -> Tensor:
        return self.knots[:, -1]

    @property
    def largest_entries(self) -> Tensor:
        """Of the gradient of each limit but risk."""
        return torch.nn.functional.pad(self.matrix.abs().amax(-1), (0, 2), value=1.0)

    def scaled_multipliers(self, multipliers: Tensor) -> Tensor:
        multipliers = multipliers.clone()
        multipliers[:, BUDGET, None] -= self.centre
        return multipliers / self.unit

    def original_multipliers(self, multipliers: Tensor) -> Tensor:
        multipliers = multipliers * self.unit
        multipliers[:, BUDGET, None] += self.centre
        return multipliers

    def weights(self, d: Tensor) -> Tensor:
        """x, exactly on the knots that d is on."""
        problem = self.problem
        x = d + problem.benchmark
        for knot in (problem.holdings, problem.min_weight, problem.max_weight):
            x = torch.where(d == knot - problem.benchmark, knot, x)
        return x.clamp(problem.min_weight, problem.max_weight)

    def force_scale(self, multipliers: Tensor, penalties: Tensor) -> Tensor:
        """Of the forces on the free assets. Most of a large penalty may lie in the others."""
        return 1 + (multipliers.abs() * self.largest_entries).amax(-1, keepdim=True).minimum(
            penalties
        )

    def paid(self, multipliers: Tensor) -> Tensor:
        """`optimality.paid` on each segment, (B, segments, n)."""
        return optimality.paid(self.problem, multipliers, *self.slopes.movedim(0, 2)).movedim(0, 1)

    def limit_rows(self, slopes: Tensor, risk: Tensor, penalty: Tensor) -> Tensor:
        """The border (B, limits + 1, n) of Newton's system: each limit's gradient, then Ξ's."""
        matrix = self.matrix.expand(len(risk), -1, -1)
        return torch.cat([matrix, slopes, risk[:, None], penalty[:, None]], 1)


def program_of(problem: Problem) -> Program:
    """`problem` must be flat, as `Problem.select` leaves it."""
    precision_of(problem.mu_hat.dtype, problem.mu_hat.device)
    rows, assets = problem.rows, problem.assets
    unit = optimality.typical_force(problem).expand(rows, 1)
    centre = optimality.centre(problem).expand(rows, 1)
    problem = _scaled(problem, unit, centre)
    knots, slopes = _segments(problem)
    ones = torch.ones_like(problem.exposure_matrix.sum(1, keepdim=True))
    floor, ceiling = (each.expand(rows, -1) for each in optimality.limit_ranges(problem))
    # The weight that an even spread of the budget, or of the risk allowed, gives each asset.
    by_risk = tensors.ratio(problem.max_variance[:, None], problem.sigma.variances.sum(-1, True))
    by_budget = problem.budget.abs().clamp(min=1)[:, None] / assets
    typical = by_risk.sqrt().clamp(by_budget / 100, by_budget).expand(rows, 1)
    matrix = torch.cat([ones, problem.exposure_matrix], 1)
    return Program(problem, unit, centre, knots, slopes, matrix, floor, ceiling, typical)


def _scaled(problem: Problem, unit: Tensor, centre: Tensor) -> Problem:
    return replace(
        problem,
        mu_hat=(problem.mu_hat - centre) / unit,
        xi=problem.xi / unit / unit,
        **problem.costs_times(1 / unit),
        risk_aversion=problem.risk_aversion / unit[:, 0],
        min_weight=problem.min_weight.clamp(min=-FAR),
        max_weight=problem.max_weight.clamp(max=FAR),
    )


def _segments(problem: Problem) -> tuple[Tensor, Tensor]:
    benchmark = problem.benchmark
    lower, upper = problem.min_weight - benchmark, problem.max_weight - benchmark
    kinks = {TURNOVER: problem.holdings - benchmark, GROSS: -benchmark}
    used = {TURNOVER: problem.has_knot_at_holdings, GROSS: problem.has_knot_at_zero}
    inner = [kink.clamp(lower, upper) for limit, kink in kinks.items() if used[limit]]
    if len(inner) == 2:
        inner = [torch.minimum(*inner), torch.maximum(*inner)]
    shape = problem.rows, problem.assets
    knots = torch.stack([knot.expand(shape) for knot in (lower, *inner, upper)], 1)
    slopes = [
        (2 * (knots[:, :-1] >= kink[:, None]).to(knots.dtype) - 1) * used[limit]
        for limit, kink in kinks.items()
    ]
    return knots, torch.stack(slopes, 1)
