"""A second-order cone whose metric is Σ or Ξ. `torch_backend/cones.py` describes the method.

A point is one run of memory: a block for its head, then u, then Mu.
"""

import math
from typing import NamedTuple

from diffxi.solvers.kernels.lanes import Vector, as_numbers, kernel, splat
from diffxi.solvers.kernels.vectors import combine, dot

POINTS = 8  # in a cone, counting the two for scratch


class Cone(NamedTuple):
    blocks: int
    primal: Vector
    dual: Vector
    primal_step: Vector
    dual_step: Vector
    scaling: Vector  # Nesterov and Todd's point w
    aim: Vector  # the h of Δz = h − W⁻²Δs


@kernel
def span(blocks: int) -> int:
    """The blocks in one point."""
    return 2 * blocks + 1


@kernel
def new_cone(blocks: int, memory: Vector) -> Cone:
    size = span(blocks)
    return Cone(
        blocks,
        memory,
        memory + size,
        memory + 2 * size,
        memory + 3 * size,
        memory + 4 * size,
        memory + 5 * size,
    )


@kernel
def head(point: Vector) -> float:
    return as_numbers(point)[0]


@kernel
def image(blocks: int, point: Vector) -> Vector:
    return point + (blocks + 1)


@kernel
def inner(blocks: int, first: Vector, second: Vector) -> float:
    """uᵀMu′, without the heads."""
    return dot(blocks, first + 1, image(blocks, second))


@kernel
def _determinant(blocks: int, point: Vector) -> float:
    return head(point) ** 2 - inner(blocks, point, point)


@kernel
def _set(blocks: int, into: Vector, top: float, a: float, x: Vector, b: float, y: Vector) -> None:
    """The point with the head `top`, and the vector a·x + b·y."""
    combine(2 * blocks, a, x + 1, b, y + 1, into + 1)
    into[0] = splat(top)


@kernel
def gap(cone: Cone) -> float:
    return head(cone.primal) * head(cone.dual) + inner(cone.blocks, cone.primal, cone.dual)


class Scales(NamedTuple):
    primal: float  # the determinants
    dual: float
    eta_squared: float


@kernel
def scale(cone: Cone) -> Scales:
    """Set the scaling point, and aim at the optimum itself, as the predictor does."""
    blocks, s, z = cone.blocks, cone.primal, cone.dual
    primal, dual = _determinant(blocks, s), _determinant(blocks, z)
    of_s, of_z = math.sqrt(primal), math.sqrt(dual)
    twice_gamma = math.sqrt(2 + 2 * gap(cone) / (of_s * of_z))
    a, b = 1 / (of_s * twice_gamma), 1 / (of_z * twice_gamma)
    _set(blocks, cone.scaling, a * head(s) + b * head(z), a, s, -b, z)
    _set(blocks, cone.aim, -head(z), 0.0, s, -1.0, z)
    return Scales(primal, dual, of_s / of_z)


@kernel
def _rotate(cone: Cone, point: Vector, sign: float, into: Vector) -> None:
    """W/η applied to a point, or with a sign of −1 its inverse."""
    w, along = cone.scaling, inner(cone.blocks, cone.scaling, point)
    amount = sign * head(point) + along / (1 + head(w))
    _set(cone.blocks, into, head(w) * head(point) + sign * along, 1.0, point, amount, w)


@kernel
def correct_aim(cone: Cone, scales: Scales, target: float, damping: float) -> None:
    """Aim at the central path, with Mehrotra's correction for the predicted steps."""
    blocks, s, z = cone.blocks, cone.primal, cone.dual
    a, b = cone.aim + span(blocks), cone.aim + 2 * span(blocks)
    _rotate(cone, cone.primal_step, -1.0, a)
    _rotate(cone, cone.dual_step, 1.0, b)
    _set(blocks, a, head(a) * head(b) + inner(blocks, a, b), head(b), a, head(a), b)
    _rotate(cone, z, 1.0, b)
    top = (head(b) * head(a) - inner(blocks, b, a)) / scales.dual
    _set(blocks, a, top, 1 / head(b), a, -top / head(b), b)
    _rotate(cone, a, -1.0, a)
    centring = target / scales.primal
    _set(blocks, b, centring * head(s) - head(z), -centring, s, -1.0, z)
    combine(span(blocks), 1.0, b, -damping / scales.eta_squared, a, cone.aim)


@kernel
def finish_step(cone: Cone, scales: Scales, top: float, along: float) -> None:
    """Given the vector of the primal step and its head `top`, set the dual step."""
    softness, w = 1 / scales.eta_squared, cone.scaling
    cone.primal_step[0] = splat(top)
    for i in range(1, span(cone.blocks)):
        cone.dual_step[i] = cone.aim[i] - along * w[i] - softness * cone.primal_step[i]
    cone.dual_step[0] = splat(head(cone.aim) + head(w) * along + softness * top)


@kernel
def _closeness(blocks: int, point: Vector, determinant: float, step: Vector) -> float:
    slope = (head(point) * head(step) - inner(blocks, point, step)) / determinant
    return math.sqrt(max(slope * slope - _determinant(blocks, step) / determinant, 0.0)) - slope


@kernel
def closeness(cone: Cone, scales: Scales) -> float:
    """One over the longest step that stays within the cone; 0 or less if all do."""
    primal = _closeness(cone.blocks, cone.primal, scales.primal, cone.primal_step)
    return max(primal, _closeness(cone.blocks, cone.dual, scales.dual, cone.dual_step))


@kernel
def move(cone: Cone, length: float) -> None:
    # The dual follows the primal in memory, as its step follows the primal's.
    combine(2 * span(cone.blocks), 1.0, cone.primal, length, cone.primal_step, cone.primal)
