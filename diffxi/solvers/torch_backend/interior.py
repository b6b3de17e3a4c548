"""The interior-point method: Mehrotra's predictor and corrector, on the problem's own structure.

Every segment of every asset, and every limit but the cap, is a *box*: a number kept strictly
between two ends. The boxes are eliminated in closed form, which leaves `systems.NewtonSystem`.
A cone bears on every asset, so in centring it counts for as many boxes as there are assets.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffxi.constants import FAR, RISK, TURNOVER
from diffxi.problem import optimality
from diffxi.problem.tensors import dot, ratio, times
from diffxi.solvers import tuning
from diffxi.solvers.torch_backend.batching import Iterate
from diffxi.solvers.torch_backend.cones import CAP, PENALTY, ConePoint, Scaling
from diffxi.solvers.torch_backend.program import Program
from diffxi.solvers.torch_backend.systems import NewtonSystem


@dataclass(frozen=True)
class Interior(Iterate):
    slacks: Tensor  # (B, 2, boxes): the distance to each box's lower end, and to its upper
    duals: Tensor  # (B, 2, boxes), zero for a box with no width
    multipliers: Tensor  # (B, limits − 1): all but that of risk, which is in the cone
    breaches: Tensor  # (B, limits − 1): each limit's value less its box's
    primal: ConePoint
    dual: ConePoint
    error: Tensor  # (B, 1), the duality gap over the objective's size; infinite if stuck
    infeasibility: Tensor  # (B, 1), the share of the first point's that is left
    target: Tensor  # (B, 1), the error at which to stop

    @property
    def d(self) -> Tensor:
        return self.primal.vector[:, CAP]

    def all_multipliers(self) -> Tensor:
        risk = self.dual.head[:, CAP] / self.primal.head[:, CAP]
        return torch.cat([self.multipliers, risk], 1)

    def aiming_at(self, target: float) -> "Interior":
        target_of_rows = torch.full_like(self.error, target)
        return replace(self, target=target_of_rows, done=_is_done(self.error, target_of_rows))


class Direction(NamedTuple):
    slacks: Tensor
    duals: Tensor
    multipliers: Tensor
    primal: ConePoint
    dual: ConePoint


def _is_done(error: Tensor, target: Tensor) -> Tensor:
    return (error <= target) | (error == math.inf)


def _pairs(program: Program, d: Tensor) -> Tensor:
    problem = program.problem
    return torch.stack([torch.cat([d, m], 1) for m in (problem.sigma.times(d), problem.xi * d)], 1)


def _inside(wanted: Tensor, low: Tensor, high: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """A point near `wanted` that keeps a margin from both ends, and its slacks (B, 2, boxes)."""
    margin = margin.minimum((high - low) / 2)
    point = wanted.clamp(low + margin, high - margin)
    slacks = torch.stack([(point - low).maximum(margin), (high - point).maximum(margin)], 1)
    return point, slacks.flatten(2)


def start(program: Program) -> Interior:
    """A point near the benchmark or equal weight, at which every box is as well centred."""
    problem, knots, typical = program.problem, program.knots, program.typical_weight
    unspent = problem.budget[:, None] - problem.benchmark.sum(-1, keepdim=True)
    wanted = (unspent / problem.assets * ("budget" in problem.given))[:, None]
    parts, own = _inside(wanted, knots[:, :-1], knots[:, 1:], tuning.MARGIN * typical[:, None])
    d = parts.sum(1) - knots[:, 1:-1].sum(1)
    pairs = _pairs(program, d)
    values = optimality.limit_values(problem, d, pairs[:, CAP, problem.assets :])[:, :RISK]
    # Segments that are partly filled out of turn count in full toward turnover and gross.
    in_turn = d[:, None].clamp(knots[:, :-1], knots[:, 1:])
    values[:, TURNOVER + 1 :] += (program.slopes * (parts - in_turn)[:, None]).sum((2, 3))
    sizes = torch.cat(
        [program.matrix.norm(dim=-1), program.matrix[:, :1].norm(dim=-1).expand(-1, 2)], 1
    )
    sizes = torch.where(sizes > 0, sizes, 1.0)
    far = values.abs() + FAR * sizes
    low, high = program.floor[:, :RISK].maximum(-far), program.ceiling[:, :RISK].minimum(far)
    levels, shared = _inside(values, low, high.maximum(low), tuning.MARGIN * typical * sizes)
    slacks = torch.cat([own, shared], 2)
    has_width = slacks[:, :1] > 0
    slacks = torch.where(has_width, slacks, 1.0)

    lengths = dot(*pairs.chunk(2, -1)).clamp(min=0).sqrt()
    weight = problem.assets
    penalties = lengths[:, PENALTY] + problem.risk_aversion[:, None] * lengths[:, CAP].square()
    penalties = penalties + optimality.impact_size(problem, d)
    product = tuning.FIRST_PRODUCT * typical + penalties / problem.assets
    radius = (2 * lengths[:, CAP]).maximum(_radius(program))
    heads = torch.stack([radius, (2 * lengths[:, PENALTY]).maximum(weight * product)], 1)
    dual_heads = torch.stack([weight * product / radius, torch.ones_like(radius)], 1)
    one = torch.ones_like(typical)
    return Interior(
        done=one < 0,
        steps=torch.zeros_like(one, dtype=torch.int64),
        slacks=slacks,
        duals=product[:, None] / slacks * has_width,
        multipliers=torch.zeros_like(values),
        breaches=values - levels,
        primal=ConePoint(heads, pairs),
        dual=ConePoint(dual_heads, torch.zeros_like(pairs)),
        error=one,
        infeasibility=one,
        target=one,
    )


def _radius(program: Program) -> Tensor:
    """√v, (B, 1), or a radius that no portfolio reaches if there is no cap."""
    problem = program.problem
    reach = FAR * problem.sigma.variances.sqrt().sum(-1, keepdim=True)
    radius = problem.max_variance[:, None].sqrt().minimum(torch.where(reach > 0, reach, 1.0))
    return radius.expand_as(program.unit)


class _Linearisation:
    """Newton's system at one point, factored once for the predictor and the corrector."""

    def __init__(self, program: Program, point: Interior) -> None:
        self.program, self.point, problem = program, point, program.problem
        self.scaling = scaling = Scaling(point.primal, point.dual)
        self.stiffness = point.duals / point.slacks
        total = self.stiffness.sum(1)
        self.own, self.shared = self._split(ratio(torch.ones_like(total), total))
        paid = program.paid(point.all_multipliers())
        if "impact" in problem.given:
            slope, curvature = self._impact()
            paid, self.own = paid + slope, self.own / (1 + self.own * curvature)
        compliance = self.own.sum(1)
        self.shares = ratio(self.own, compliance[:, None])
        mean_slopes = (program.slopes * self.shares[:, None]).sum(2)
        self.deviations = program.slopes - mean_slopes[:, :, None]
        self.weighted = (self.deviations * self.own[:, None]).flatten(2)
        eta, w = scaling.eta_squared, scaling.point
        of_cones = [eta[:, CAP] / 2, eta[:, PENALTY] * (0.5 - w.head[:, PENALTY].square())]
        softness = torch.diag_embed(torch.cat([self.shared, *of_cones], 1))
        softness[:, -4:-2, -4:-2] += self.weighted @ self.deviations.flatten(2).mT
        self.system = NewtonSystem(
            problem.sigma,
            problem.risk_aversion[:, None] + 1 / eta[:, CAP],
            problem.xi / eta[:, PENALTY] + ratio(torch.ones_like(compliance), compliance),
            compliance > 0,
            program.limit_rows(mean_slopes, w.image[:, CAP], w.image[:, PENALTY]),
            softness,
            program.precision.interior_flattest
            * program.force_scale(point.multipliers, _penalties(program, point.primal)),
        )
        net = (
            problem.mu_hat
            + point.dual.image.sum(1)
            - times(program.matrix.mT, point.multipliers[:, : TURNOVER + 1])
        )
        net = net - problem.risk_aversion[:, None] * point.primal.image[:, CAP]
        self.gain = torch.cat([(net[:, None] - paid).flatten(1), point.multipliers], 1)

    def _impact(self) -> tuple[Tensor, Tensor]:
        """Its slope and curvature on each segment, at that segment's own filling.

        The barrier keeps that off the holding, where the curvature may be infinite.
        """
        program, problem = self.program, self.program.problem
        above, below = (self._split(each)[0] for each in self.point.slacks.unbind(1))
        knots = problem.trades(program.knots.movedim(1, 0)).movedim(0, 1)
        trades = torch.where(program.slopes[:, 0] > 0, knots[:, :-1] + above, knots[:, 1:] - below)
        slope = problem.costs.impact_slope(trades.movedim(1, 0))
        return slope.movedim(0, 1), problem.costs.curvature(slope).movedim(0, 1)

    def _split(self, boxes: Tensor) -> tuple[Tensor, Tensor]:
        """The assets' boxes (B, segments, n), and the limits'."""
        count = self.point.multipliers.shape[1]
        return boxes[:, :-count].unflatten(1, (-1, self.program.problem.assets)), boxes[:, -count:]

    def direction(self, wanted_duals: Tensor, aim: ConePoint) -> Direction:
        """The step after which, if no box moved, the duals would be `wanted_duals`."""
        point, eta, w = self.point, self.scaling.eta_squared, self.scaling.point
        own, shared = self._split(self.gain + wanted_duals[:, 0] - wanted_duals[:, 1])
        mean = (own * self.shares).sum(1)
        own = own - mean[:, None]
        bottom = self.shared * shared - point.breaches
        bottom[:, -2:] -= times(self.weighted, own.flatten(1))
        shrink = _radius(self.program) - point.primal.head[:, CAP]
        of_cones = [w.head[:, CAP] * shrink, -(w.head * eta * aim.head)[:, PENALTY]]
        step, change = self.system.solve(mean + aim.image.sum(1), torch.cat([bottom, *of_cones], 1))
        multipliers, along = change[:, :-2], change[:, -2:, None]

        own = own - (self.deviations * multipliers[:, -2:, None, None]).sum(1)
        own = torch.addcmul(self.own * own, self.shares, step[:, None])
        moves = torch.cat([own.flatten(1), self.shared * (shared + multipliers)], 1)
        slacks = torch.stack([moves, -moves], 1)
        pushed = aim.head + w.head * along
        heads = torch.stack([shrink, -(eta * pushed)[:, PENALTY]], 1)
        pairs = _pairs(self.program, step)
        dual_pairs = torch.addcmul(torch.addcmul(aim.pair, -along, w.pair), -1 / eta, pairs)
        return Direction(
            slacks,
            torch.addcmul(wanted_duals - point.duals, self.stiffness, slacks, value=-1),
            multipliers,
            ConePoint(heads, pairs),
            ConePoint(pushed + heads / eta, dual_pairs),
        )


def _closeness(point: Interior, direction: Direction) -> Tensor:
    """One over the longest step (B, 1) that stays in the interior."""
    tiny = torch.finfo(point.duals.dtype).tiny
    boxes = torch.minimum(direction.slacks / point.slacks, direction.duals / (point.duals + tiny))
    cones = point.primal.closeness(direction.primal).maximum(point.dual.closeness(direction.dual))
    return cones.maximum(-boxes.amin((1, 2))[:, None])


def _gap(slacks: Tensor, duals: Tensor, primal: ConePoint, dual: ConePoint) -> Tensor:
    of_cones = (primal.head * dual.head + primal.inner(dual)).sum(1)
    return dot(slacks.flatten(1), duals.flatten(1)) + of_cones


def _penalties(program: Program, primal: ConePoint) -> Tensor:
    """The size (B, 1) of the objective's curved terms."""
    variance = primal.inner(primal)[:, CAP]
    size = primal.head[:, PENALTY] + program.problem.risk_aversion[:, None] * variance
    return size + optimality.impact_size(program.problem, primal.vector[:, CAP])


def step(program: Program, point: Interior) -> Interior:
    linear = _Linearisation(program, point)
    retreat = ConePoint(-point.dual.head, -point.dual.pair)
    predictor = linear.direction(torch.zeros_like(point.duals), retreat)
    length = 1 / _closeness(point, predictor).clamp(min=1)

    has_width, weight = point.duals > 0, program.problem.assets
    gap = _gap(point.slacks, point.duals, point.primal, point.dual)
    count = has_width.sum((1, 2))[:, None] + 2 * weight
    target = ((1 - length) ** tuning.CENTRING_POWER * gap / count)[:, None]
    damping = torch.where(length < tuning.SHORT_PREDICTOR, length, 1.0)[:, None]
    products = torch.addcmul(
        target * has_width, damping * predictor.slacks, predictor.duals, value=-1
    )
    aim = linear.scaling.aim(weight * target, damping, predictor.primal, predictor.dual)
    corrector = linear.direction(products / point.slacks, aim)
    length = tuning.STEP_SHARE / _closeness(point, corrector).clamp(min=tuning.STEP_SHARE)

    # A row that cannot go on keeps its point, which may yet be good enough to finish from.
    is_stuck = ~(length > tuning.SHORTEST_STEP) | ~(gap > 0)
    length = torch.where(is_stuck, 0.0, length)
    slacks = torch.addcmul(point.slacks, length[:, None], corrector.slacks.nan_to_num(0, 0, 0))
    duals = torch.addcmul(point.duals, length[:, None], corrector.duals.nan_to_num(0, 0, 0))
    primal, dual = (
        own.moved(ConePoint(by.head.nan_to_num(0, 0, 0), by.pair.nan_to_num(0, 0, 0)), length)
        for own, by in ((point.primal, corrector.primal), (point.dual, corrector.dual))
    )
    # The linear limits' breaches follow the step as taken, so that the next one corrects its error.
    moves = corrector.slacks[:, 0, -point.multipliers.shape[1] : -2]
    rises = times(program.matrix, corrector.primal.vector[:, CAP]) - moves
    rises = torch.cat([rises, -point.breaches[:, -2:]], 1).nan_to_num(0, 0, 0)
    infeasibility = point.infeasibility * (1 - length)
    error = (_gap(slacks, duals, primal, dual) / (1 + _penalties(program, primal))).maximum(
        infeasibility
    )
    error = torch.where(is_stuck, math.inf, error)
    return replace(
        point,
        done=_is_done(error, point.target),
        slacks=slacks,
        duals=duals,
        multipliers=torch.addcmul(
            point.multipliers, length, corrector.multipliers.nan_to_num(0, 0, 0)
        ),
        breaches=torch.addcmul(point.breaches, length, rises),
        primal=primal,
        dual=dual,
        error=error,
        infeasibility=infeasibility,
    )


def is_at_apex(program: Program, point: Interior) -> Tensor:
    """Whether α seems to be heading for 0, (B, 1): the dual then stays off its cone's edge."""
    room = 1 - point.dual.inner(point.dual)[:, PENALTY].clamp(min=0).sqrt()
    largest = (point.d.abs() * (program.problem.xi > 0)).amax(-1, keepdim=True)
    return largest < room * program.typical_weight
