"""The exact finish: Newton's method on the optimality conditions, from a point near the optimum.

Each step guesses which assets are on a knot and which limits bind, and solves the equations that
are left. It is also the whole of a warm start.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffxi.constants import GROSS, RISK, TURNOVER
from diffxi.problem import optimality
from diffxi.problem.optimality import Forces
from diffxi.problem.tensors import dot, ratio, times
from diffxi.solvers import tuning
from diffxi.solvers.torch_backend.batching import Iterate
from diffxi.solvers.torch_backend.program import Program
from diffxi.solvers.torch_backend.systems import NewtonSystem
from diffxi.solvers.tuning import Effort


@dataclass(frozen=True)
class Face(Iterate):
    """A point, with the guess at what holds it. It is done once it passes the optimality check."""

    d: Tensor  # (B, n)
    multipliers: Tensor  # (B, limits)
    low: Tensor  # (B, n): the ends of a free asset's segment, or both the knot that holds it
    high: Tensor
    sides: Tensor  # (B, limits): 1 where a limit binds from above, −1 from below, and else 0
    is_at_apex: Tensor  # (B, 1), whether α is taken to be 0
    overshoot: Tensor  # (B, 1). These three are those of `Effort`.
    tolerance: Tensor
    flattest: Tensor


class FaceSystem:
    """The conditions, linearised on the free assets and the binding limits.

    `force` is what the step is to use up on each asset.
    """

    def __init__(
        self,
        program: Program,
        d: Tensor,
        multipliers: Tensor,
        at: Forces,
        slopes: Tensor,
        free: Tensor,
        binding: Tensor,
        flattest: Tensor | float,
        force: Tensor | float,
    ) -> None:
        problem, self.free = program.problem, free
        self._sigma, self._total_aversion = (
            problem.sigma,
            optimality.total_aversion(problem, multipliers),
        )
        of_impact = optimality.impact_curvature(problem, at, force)
        self._diagonal, self._alpha = ratio(problem.xi, at.alpha) + of_impact, at.alpha
        self.limit_rows = program.limit_rows(slopes, at.covariances, at.estimation)
        # Ξ's Hessian is (Ξ − zzᵀ)/α. Its second part is one more row, of negative softness.
        self._used = torch.cat([binding, at.alpha > 0], 1)
        self._border = self.limit_rows * self._used[:, :, None]
        softness = torch.cat([torch.zeros_like(multipliers), -at.alpha], 1)
        softness = torch.diag_embed(torch.where(self._used, softness, 1.0))
        flattest = flattest * _force_scale(program, d, multipliers, at)
        self._system = NewtonSystem(
            self._sigma,
            self._total_aversion,
            self._diagonal,
            free,
            self._border,
            softness,
            flattest,
        )

    def solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        bottom = torch.nn.functional.pad(bottom, (0, 1)) * self._used
        step, change = self._system.solve(top, bottom)
        return step, change[:, :-1]

    def times(self, step: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """How much the net gains fall, and how much the limits' values rise."""
        values = times(self.limit_rows, step)
        change = torch.cat([change, -ratio(values[:, -1:], self._alpha)], 1)
        curved = self._diagonal * step + self._total_aversion * self._sigma.times(step)
        return curved + times(self._border.mT, change), values[:, :-1]


def start(
    program: Program, d: Tensor, multipliers: Tensor, is_at_apex: Tensor, effort: Effort
) -> Face:
    none = torch.zeros_like(is_at_apex)
    limits = (torch.full_like(program.unit, each) for each in effort[1:])
    return _on_face(
        program, Face(none, none.long(), d, multipliers, d, d, multipliers, is_at_apex, *limits)
    )


def _on_face(program: Program, point: Face) -> Face:
    """Guess the face by a short step along the forces, move onto it, and check the conditions."""
    problem, knots = program.problem, program.knots
    held = point.is_at_apex & (problem.xi > 0)
    d = torch.where(held, 0.0, point.d)
    at = optimality.forces(problem, d, point.multipliers)
    stiffness = _force_scale(program, d, point.multipliers, at) / program.typical_weight
    sides, multipliers = _binding_limits(program, d, point.multipliers, at, stiffness)

    paid = program.paid(multipliers)
    curvature = ratio(problem.xi, at.alpha) + tuning.ASSET_STIFFNESS * stiffness
    curvature = (
        curvature + optimality.total_aversion(problem, multipliers) * problem.sigma.variances
    )
    # Forces within the tolerance move nothing: they would free an asset that is rightly held.
    force = at.net[:, None] - paid
    force = force * (force.abs() > program.precision.tolerance / 4)
    if "impact" in problem.given:
        curvature = curvature + problem.costs.curvature(at.impact, force.movedim(1, 0))
    wanted = d[:, None] + (force.movedim(1, 0) / curvature * ~held).movedim(0, 1)
    starts, ends = knots[:, :-1], knots[:, 1:]
    reached = torch.where(wanted > starts, wanted.minimum(ends), program.lower[:, None]).amax(1)
    reached = torch.where(held, d.clamp(program.lower, program.upper), reached)
    # A knot at which nothing is charged is no knot.
    is_real = torch.nn.functional.pad(paid.diff(dim=1) > 0, (0, 0, 1, 1), value=True)
    low = torch.where(is_real & (knots <= reached[:, None]), knots, -math.inf).amax(1)
    high = torch.where(is_real & (knots >= reached[:, None]), knots, math.inf).amin(1)
    low, high = torch.where(held, reached, low), torch.where(held, reached, high)

    d = d.clamp(low, high)
    at = optimality.forces(problem, d, multipliers)
    residual = optimality.residual(problem, d, multipliers, at, torch.ones_like(at.alpha))
    done = residual <= point.tolerance
    return replace(point, done=done, d=d, multipliers=multipliers, low=low, high=high, sides=sides)


def _force_scale(program: Program, d: Tensor, multipliers: Tensor, at: Forces) -> Tensor:
    penalised_risk = program.problem.risk_aversion[:, None] * dot(d, at.covariances) / 2
    penalties = at.alpha + penalised_risk + optimality.impact_size(program.problem, d)
    return program.force_scale(multipliers[:, :RISK], penalties)


def _limit_stiffness(program: Program, at: Forces, stiffness: Tensor) -> Tensor:
    """The multiplier (B, limits) to weigh against a unit of each limit, in guessing a face."""
    squares = program.matrix.square().sum(-1).expand(len(stiffness), -1)
    squares = torch.cat(
        [squares, squares[:, :1], squares[:, :1], dot(at.covariances, at.covariances)], 1
    )
    return stiffness / torch.where(squares > 0, squares, program.precision.eps**2)


def _binding_limits(
    program: Program, d: Tensor, multipliers: Tensor, at: Forces, stiffness: Tensor
) -> tuple[Tensor, Tensor]:
    """The side on which each limit binds, and the multipliers with the signs that this allows."""
    values = optimality.limit_values(program.problem, d, at.covariances)
    sizes = optimality.limit_sizes(program.problem, d, multipliers, values, 1 + at.alpha)
    stiffness = _limit_stiffness(program, at, stiffness)
    room = program.precision.tolerance / 4 * sizes
    above = multipliers + stiffness * (values - program.ceiling - room * (multipliers <= 0)) > 0
    below = multipliers + stiffness * (values - program.floor + room * (multipliers >= 0)) < 0
    is_equation = program.floor == program.ceiling
    sides = torch.where(is_equation | above, 1.0, -below.to(d.dtype))
    return sides, torch.where(is_equation | (sides * multipliers > 0), multipliers, 0.0)


def slopes_at(program: Program, d: Tensor) -> Tensor:
    """The gradients (B, 2, n) of turnover and of gross exposure."""
    problem = program.problem
    return torch.stack([problem.trades(d), d + problem.benchmark], 1).sign()


def step(program: Program, point: Face) -> Face:
    problem, d, multipliers = program.problem, point.d, point.multipliers
    at, free = optimality.forces(problem, d, multipliers), point.low < point.high
    free = free & ((at.alpha > 0) | (problem.xi == 0))
    # An asset that has just left a knot is still on it, and takes the slopes of its segment.
    inward, slopes = (
        (d < point.high).to(d.dtype) - (d > point.low).to(d.dtype),
        slopes_at(program, d),
    )
    slopes = slopes.where(slopes != 0, inward[:, None])
    force, binding = (
        at.net - optimality.paid(problem, multipliers, *slopes.unbind(1)),
        point.sides != 0,
    )
    system = FaceSystem(program, d, multipliers, at, slopes, free, binding, point.flattest, force)
    values = optimality.limit_values(problem, d, at.covariances)
    sizes = optimality.limit_sizes(problem, d, multipliers, values, 1 + at.alpha)
    wanted = torch.where(point.sides > 0, program.ceiling, program.floor)
    miss = torch.where(point.sides != 0, wanted - values, 0.0)
    # Rounding must not push the multipliers of limits that repeat each other.
    miss = miss * (miss.abs() > program.precision.rounding / 4 * sizes)
    move, change = system.solve(force, miss)

    worst = ratio(miss[:, :RISK].abs(), program.largest_entries).amax(-1, keepdim=True)
    length = _length(program, point, at, move, system.times(move, change)[0], change, worst)
    is_finite = (move.sum(-1, keepdim=True) + change.sum(-1, keepdim=True)).isfinite()
    d = torch.where(is_finite, torch.addcmul(d, length, move), d)
    multipliers = torch.where(is_finite, torch.addcmul(multipliers, length, change), multipliers)
    return _on_face(program, replace(point, d=d, multipliers=multipliers))


def _length(
    program: Program,
    point: Face,
    at: Forces,
    move: Tensor,
    fall: Tensor,
    change: Tensor,
    miss: Tensor,
) -> Tensor:
    """The longest step, up to 1 unless stalled, that passes no change of face by the overshoot.

    On a wrong face the system may be singular, and its step vast. Cutting it short just past the
    first change mends the face by one asset or one limit.
    """
    tolerance, reach = program.precision.tolerance, tuning.STALLED * miss
    is_stalled = (move.abs().sum(-1, keepdim=True) < reach) & (miss > tolerance)
    overshoot = point.overshoot.minimum(reach.clamp(min=tolerance)).where(
        is_stalled, point.overshoot
    )
    free, force = (
        point.low < point.high,
        overshoot * _force_scale(program, point.d, point.multipliers, at),
    )
    room = torch.where(move > 0, point.high - point.d, point.d - point.low)
    primal = move.abs() / (room + overshoot * program.typical_weight)
    side, position = optimality.signs_beside(program.problem, point.d)
    least, most = change[:, TURNOVER, None] * side + change[:, GROSS, None] * position
    downward = (fall + least) / ((at.net - at.least).clamp(min=0) + force)
    upward = -(fall + most) / ((at.most - at.net).clamp(min=0) + force)
    dual = downward.maximum(upward) * ((at.alpha > 0) | (program.problem.xi == 0))
    scale = _limit_stiffness(program, at, torch.ones_like(force)).sqrt()
    limits = -point.sides * change / (point.multipliers.abs() + force * scale)
    limits = limits * (program.floor < program.ceiling)
    closeness = torch.where(free, primal, dual).amax(-1, keepdim=True)
    closeness = closeness.maximum(limits.amax(-1, keepdim=True))
    return 1 / closeness.clamp(min=1 / tuning.FARTHEST).where(is_stalled, closeness.clamp(min=1))
