"""The fast route: Newton's method on x and b together, moving many assets on and off their bounds.

It usually takes a handful of steps, but nothing guarantees that it converges.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.solvers.torch_backend import face, optimality, pinned
from diffxi.solvers.torch_backend.batching import Answer, Iterate, iterate
from diffxi.solvers.torch_backend.optimality import Conditions
from diffxi.solvers.torch_backend.rows import Rows, dot, ratio

MAX_STEPS = 24
MAX_FACTOR = 4.0  # on b, in one step
RELEASED_SHARE = 0.3  # of the worst violation


@dataclass(frozen=True)
class Point(Iterate):
    at: Conditions
    ridge: Tensor  # (B, 1)
    is_pinned: Tensor  # (1|B, 1)


def solve(rows: Rows, x: Tensor, b: Tensor) -> Answer:
    return iterate(step, rows, start(rows, x, b), MAX_STEPS)


def start(rows: Rows, x: Tensor, b: Tensor) -> Point:
    none = torch.zeros_like(x, dtype=torch.bool)
    return _assess(rows, x, b, none, face.first_ridge(rows), pinned.is_pinned(rows))


def step(rows: Rows, point: Point, width: int) -> Point:
    at = point.at
    (pg, py), factored = face.solve_on_face(
        rows, point.free, width, [at.g, at.y], b=point.b, alpha=at.alpha, z=at.z, ridge=point.ridge
    )
    change = _multiplier_change(rows, point, pg, py)
    wanted = point.x - torch.addcmul(pg, change, py)
    x, stopped = _made_feasible(rows, wanted, point.free)
    ridge = face.next_ridge(point.ridge, factored)
    return _assess(rows, x, point.b + change, stopped, ridge, point.is_pinned)


def _assess(
    rows: Rows, x: Tensor, b: Tensor, stopped: Tensor, ridge: Tensor, is_pinned: Tensor
) -> Point:
    """Check the residual, and release the worst violators unless a bound has just stopped them."""
    at = optimality.conditions(rows, x, b)
    right_risk = torch.where(
        is_pinned, pinned.is_stiff_enough(rows, x, b, at), optimality.meets_cap(rows, b, at)
    )
    solved = optimality.is_stationary(rows, x, at) & right_risk
    released = (at.violation > RELEASED_SHARE * at.worst) & ~stopped
    return Point(x, b, solved, at.free | released, at, ridge, is_pinned)


def _multiplier_change(rows: Rows, point: Point, pg: Tensor, py: Tensor) -> Tensor:
    """The δ for which the step −Pg − δPy takes e = √(xᵀΣx − v_min) to √(v − v_min).

    Unlike the variance, e is nearly linear in x:  δ = (e(e − √(v − v_min)) − yᵀPg) / yᵀPy.
    """
    at, b = point.at, point.b
    e = (at.variance - rows.least).clamp(min=0).sqrt()
    target = (rows.cap - rows.least).clamp(min=0).sqrt()
    change = (e * (e - target) - dot(at.y, pg)) / dot(at.y, py).clamp(min=0)
    change = change.nan_to_num(0.0).clamp(b / MAX_FACTOR - b, b * MAX_FACTOR - b)
    return torch.where(point.is_pinned, 0.0, change)


def _made_feasible(rows: Rows, wanted: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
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
