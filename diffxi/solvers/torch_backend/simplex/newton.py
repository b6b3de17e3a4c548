"""The fast route: Newton's method on x and b together, moving many assets on and off their bounds.

It usually takes a handful of steps, but nothing guarantees that it converges.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.problem.tensors import dot, ratio
from diffxi.solvers.torch_backend.batching import Iterate, iterate
from diffxi.solvers.torch_backend.simplex import face, optimality
from diffxi.solvers.torch_backend.simplex.optimality import Conditions
from diffxi.solvers.torch_backend.simplex.rows import ScaledRows

MAX_STEPS = 24
MAX_FACTOR = 4.0  # on b, in one step
RELEASED_SHARE = 0.3  # of the worst violation


@dataclass(frozen=True)
class Point(Iterate):
    x: Tensor  # (B, n)
    b: Tensor  # (B, 1)
    free: Tensor  # (B, n), the assets that the next step may move
    at: Conditions
    ridge: Tensor  # (B, 1)

    def widths(self) -> Tensor:
        return self.free.sum(-1, keepdim=True)


def solve(rows: ScaledRows, x: Tensor, b: Tensor) -> Point:
    return iterate(step, rows, start(rows, x, b), MAX_STEPS)


def start(rows: ScaledRows, x: Tensor, b: Tensor) -> Point:
    none = torch.zeros_like(x, dtype=torch.bool)
    return _assess(rows, x, b, none, face.first_ridge(rows))


def step(rows: ScaledRows, point: Point, width: int) -> Point:
    at = point.at
    (pg, py), factored = face.solve_on_face(
        rows, point.free, width, [at.g, at.y], b=point.b, alpha=at.alpha, z=at.z, ridge=point.ridge
    )
    change = _multiplier_change(rows, point, pg, py)
    wanted = point.x - torch.addcmul(pg, change, py)
    x, stopped = _made_feasible(rows, wanted, point.free)
    ridge = face.next_ridge(point.ridge, factored)
    return _assess(rows, x, point.b + change, stopped, ridge)


def _assess(rows: ScaledRows, x: Tensor, b: Tensor, stopped: Tensor, ridge: Tensor) -> Point:
    """Check the residual, and release the worst violators unless a bound has just stopped them."""
    at = optimality.conditions(rows, x, b)
    solved = optimality.is_stationary(rows, x, at) & optimality.meets_cap(rows, b, at)
    released = (at.violation > RELEASED_SHARE * at.worst) & ~stopped
    return Point(solved, torch.zeros_like(solved).long(), x, b, at.free | released, at, ridge)


def _multiplier_change(rows: ScaledRows, point: Point, pg: Tensor, py: Tensor) -> Tensor:
    """The δ for which the step −Pg − δPy takes e = √(xᵀΣx − v_min) to √(v − v_min).

    Unlike the variance, e is nearly linear in x:  δ = (e(e − √(v − v_min)) − yᵀPg) / yᵀPy.
    """
    at, b = point.at, point.b
    e = (at.variance - rows.least).clamp(min=0).sqrt()
    target = (rows.cap - rows.least).clamp(min=0).sqrt()
    change = (e * (e - target) - dot(at.y, pg)) / dot(at.y, py).clamp(min=0)
    return change.nan_to_num(0.0).clamp(b / MAX_FACTOR - b, b * MAX_FACTOR - b)


def _made_feasible(rows: ScaledRows, wanted: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Clip to the bounds, then restore 1ᵀx = 1 in proportion to each free asset's room.

    Also returns the clipped assets. They share the burden only if the rest lack the room.
    """
    x = rows.clipped(wanted)
    stopped = x != wanted
    short = optimality.shortfall(x, rows.precision.rounding / 4)
    room = (torch.where(short > 0, rows.upper, rows.lower) - x).abs() * free
    unstopped = room * ~stopped
    room = torch.where(unstopped.sum(-1, keepdim=True) >= short.abs(), unstopped, room)
    return rows.clipped(torch.addcmul(x, room, ratio(short, room.sum(-1, keepdim=True)))), stopped
