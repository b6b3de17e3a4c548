"""The sturdy route: three nested methods, each of which converges.

At fixed α and b the problem is the quadratic program  min xᵀ(bΣ + Ξ/α)x/2 − μᵀx,  solved by a
primal active-set method. Around it a bracketed search finds α = √(xᵀΞx), and around that another
finds the b with xᵀΣx = v. Each step advances every row at whichever level it has reached.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.solvers.torch_backend import face, optimality, pinned
from diffxi.solvers.torch_backend.batching import Answer, Iterate, iterate
from diffxi.solvers.torch_backend.optimality import Conditions
from diffxi.solvers.torch_backend.rows import Rows, dot, ratio
from diffxi.solvers.torch_backend.search import Search

BASE_STEPS, STEPS_AN_ASSET = 1500, 20


@dataclass(frozen=True)
class Point(Iterate):
    at: Conditions  # of the quadratic program
    force: Tensor  # (B, n), the part of g that the next step removes
    alpha: Search
    multiplier: Search
    retune_alpha: Tensor  # (B, 1), the quadratic program is solved, but α is not √(xᵀΞx)
    retune_b: Tensor  # (B, 1), all holds but the cap
    ends: Tensor  # (B, 2, n), the latest optima within the cap and beyond it
    ridge: Tensor  # (B, 1)


def solve(rows: Rows, x: Tensor, b: Tensor) -> Answer:
    limit = BASE_STEPS + STEPS_AN_ASSET * x.shape[1]
    return iterate(step, rows, start(rows, x, b), limit)


def start(rows: Rows, x: Tensor, b: Tensor) -> Point:
    """From feasible weights, and b ≥ 0."""
    alpha = Search.starting_at(rows.penalty(x))
    multiplier = Search.starting_at(b.clamp(min=rows.precision.eps))
    unchanged = torch.zeros_like(b, dtype=torch.bool)
    ends = torch.stack([x, x], 1)
    return _assess(rows, x, alpha, multiplier, ends, face.first_ridge(rows), retuned=unchanged)


def step(rows: Rows, point: Point, width: int) -> Point:
    at, retuned = point.at, point.retune_alpha | point.retune_b
    sides = [point.force, at.z, at.y]
    (pg, pz, py), factored = face.solve_on_face(
        rows, point.free, width, sides, b=point.b, alpha=at.alpha, z=None, ridge=point.ridge
    )
    x = _move_until_blocked(rows, point.x, -pg * ~retuned)
    alpha = _next_alpha(rows, point, pz).where(point.retune_alpha, point.alpha)
    alpha = Search.starting_at(alpha.value).where(point.retune_b, alpha)
    multiplier = _next_multiplier(rows, point, pz, py).where(point.retune_b, point.multiplier)
    beyond = at.variance > rows.cap
    replaced = point.retune_b & torch.cat([~beyond, beyond], 1)
    ends = torch.where(replaced[:, :, None], x[:, None], point.ends)
    # Rounding blurs the variance as a function of b, so the last of the way is interpolated.
    narrow = multiplier.high < multiplier.low * (1 + math.sqrt(rows.precision.tolerance))
    x = torch.where(point.retune_b & narrow, _on_cap_between(rows, *ends.unbind(1)), x)
    ridge = face.next_ridge(point.ridge, factored)
    return _assess(rows, x, alpha, multiplier, ends, ridge, retuned=retuned)


def _assess(
    rows: Rows,
    x: Tensor,
    alpha: Search,
    multiplier: Search,
    ends: Tensor,
    ridge: Tensor,
    *,
    retuned: Tensor,
) -> Point:
    """Find each row's level. Once its free assets are optimal, release its worst violator."""
    b = multiplier.value
    exact, at = optimality.conditions(rows, x, b), optimality.conditions(rows, x, b, alpha.value)
    stationary = optimality.is_stationary(rows, x, exact)
    right_risk = torch.where(
        pinned.is_pinned(rows),
        pinned.is_stiff_enough(rows, x, b, exact),
        optimality.meets_cap(rows, b, exact),
    )
    release = ((at.violation * at.free).amax(-1, keepdim=True) == 0) & (at.worst > 0)
    worst = at.violation.max(-1, keepdim=True).indices
    released = release & (torch.arange(x.shape[1], device=x.device) == worst)
    # With the others' rounding errors left out, a released asset is sure to move inward.
    force = at.g * (released | ~release)
    # New parameters get a step before they are judged, however little they changed.
    judged = (at.worst == 0) & ~retuned
    # Each b gets a fresh α. One that merely passes would blur the variance by the tolerance.
    stale = alpha.tries == 0
    return Point(
        x=x,
        b=b,
        solved=stationary & right_risk,
        free=at.free | released,
        at=at,
        force=force,
        alpha=alpha,
        multiplier=multiplier,
        retune_alpha=judged & (stale | (exact.worst > 0)),
        retune_b=judged & stationary & ~stale,
        ends=ends,
        ridge=ridge,
    )


def _move_until_blocked(rows: Rows, x: Tensor, direction: Tensor) -> Tensor:
    """x + td for the largest t ≤ 1 within the bounds, with blocking assets exactly on theirs."""
    bound = torch.where(direction > 0, rows.upper, rows.lower)
    reach = torch.where(direction != 0, (bound - x) / direction, math.inf)
    length = reach.amin(-1, keepdim=True).clamp(max=1)
    x = rows.clipped(torch.where(reach <= length, bound, x + length * direction))
    # Rounding drifts the budget. The asset farthest from its bounds takes that up.
    roomiest = torch.minimum(x - rows.lower, rows.upper - x).max(-1, keepdim=True).indices
    drift = optimality.shortfall(x, rows.precision.rounding / 4)
    return rows.clipped(x.scatter_add(1, roomiest, drift))


def _on_cap_between(rows: Rows, within: Tensor, beyond: Tensor) -> Tensor:
    """The x = within + t·d with xᵀΣx = v, where d = beyond − within."""
    d, y = beyond - within, rows.covariances(within)
    room, slope = (rows.cap - dot(within, y)).clamp(min=0), dot(d, y)
    t = ratio(room, slope + (slope.square() + room * dot(d, rows.covariances(d))).sqrt())
    return rows.clipped(torch.addcmul(within, t.clamp(max=1), d))


def _next_alpha(rows: Rows, point: Point, pz: Tensor) -> Search:
    """Fit xᵀΞx = C + Dα², which is exact at b = 0, with D = zᵀPz/α. Then α² = C/(1 − D)."""
    alpha, penalty = point.at.alpha, rows.penalty(point.x)
    slope = dot(point.at.z, pz) / alpha
    squared = (penalty / alpha).square()
    constant = torch.maximum(squared - slope, rows.precision.eps * squared)
    return point.alpha.advanced(penalty > alpha, alpha * (constant / (1 - slope)).sqrt())


def _next_multiplier(rows: Rows, point: Point, pz: Tensor, py: Tensor) -> Search:
    """Newton's step on 1/e, with e = √(xᵀΣx − v_min), which is nearly linear in b.

    Where that overshoots, as beside a vertex, Newton's step on the variance is the second guess.
    As α follows b,  −e·de/db = yᵀPy + (yᵀPz)²/(α − zᵀPz).
    """
    at, b = point.at, point.b
    stiffness = torch.maximum(at.alpha - dot(at.z, pz), rows.precision.eps * at.alpha)
    slope = dot(at.y, py) + dot(at.y, pz).square() / stiffness
    excess = (at.variance - rows.least).clamp(min=0)
    guess = b + ((excess / (rows.cap - rows.least)).sqrt() - 1) * excess / slope
    is_pinned = pinned.is_pinned(rows)
    guess = torch.where(is_pinned, pinned.stand_in(rows, at.alpha, at.gross).maximum(4 * b), guess)
    cautious = b + (at.variance - rows.cap) / (2 * slope)
    cautious = torch.where(is_pinned, guess, cautious)
    return point.multiplier.advanced(is_pinned | (at.variance > rows.cap), guess, cautious)
