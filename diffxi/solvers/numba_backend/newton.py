"""Newton's system on the free assets, at a cost set by their number and not by n.

The budget is eliminated through a pivot asset p: direction i is eᵢ − eₚ. The Hessian
H = bΣ + (Ξ − zzᵀ)/α, which is singular along x when b = 0, is definite in those directions.
Each lane lists its own free assets; a shorter list is padded with rows of the identity.
"""

import math
from typing import NamedTuple

from diffxi.solvers.numba_backend.block import Block, pick, put
from diffxi.solvers.numba_backend.compilation import kernel
from diffxi.solvers.numba_backend.lanes import (
    Lanes,
    Vector,
    any_lane,
    gather,
    maximum,
    splat,
    where,
)

# Keeps a singular Σ factorable. Steps are corrections, so it does not move the solution.
RIDGE = 1e-14


class Basis(NamedTuple):
    pivot: Lanes
    count: Lanes  # directions in each lane
    size: int  # the most in any lane


@kernel
def flattest_free_asset(block: Block, b: Lanes, alpha: Lanes) -> tuple[Lanes, Lanes]:
    """The free asset of least curvature, and that curvature times α: infinite if none is free.

    As the pivot it is added to every entry of the system, and so drowns none of them.
    """
    pivot, least, weight = splat(0.0), splat(math.inf), b * alpha
    for i in range(block.n):
        curvature = block.xi[i] + weight * block.volatility[i] ** 2
        flatter = (block.free[i] > 0) & (curvature < least)
        pivot, least = where(flatter, i, pivot), where(flatter, curvature, least)
    return pivot, least


@kernel
def _list_directions(block: Block, pivot: Lanes) -> Basis:
    count = splat(0.0)
    for i in range(block.n):
        listed = (block.free[i] > 0) & ~(pivot == i)
        if any_lane(listed):
            put(block.order, count, splat(i))
            count += where(listed, 1.0, 0.0)
    size = 0
    while any_lane(count > size):
        # Padding names the pivot itself, so that its direction is zero.
        block.order[size] = where(count > size, block.order[size], pivot)
        size += 1
    return Basis(pivot, count, size)


@kernel
def reduce(block: Block, basis: Basis, values: Vector, into: Vector) -> None:
    """A gradient's slope along each direction: valuesᵢ − valuesₚ."""
    at_pivot = pick(values, basis.pivot)
    for k in range(basis.size):
        into[k] = pick(values, block.order[k]) - at_pivot


@kernel
def expand(block: Block, basis: Basis, reduced: Vector, into: Vector) -> None:
    """The change in weights that these amounts of each direction make."""
    for i in range(block.n):
        into[i] = splat(0.0)
    total = splat(0.0)
    for k in range(basis.size):
        put(into, block.order[k], reduced[k])
        total += reduced[k]
    put(into, basis.pivot, -total)


@kernel
def _assemble(block: Block, basis: Basis, b: Lanes, alpha: Lanes, rank_one: float) -> None:
    """Pack bΣ + (Ξ − rank_one·zzᵀ)/α, in the basis, into `factor`, and its ridge into `spare`."""
    n, order, pivot = block.n, block.order, basis.pivot
    ridge, tilt, cross = block.spare, block.spare + n, block.spare + 2 * n
    inverse = 1.0 / alpha
    reduce(block, basis, block.z, tilt)
    corner = b * gather(block.sigma, pivot * (n + 1)) + pick(block.xi, pivot) * inverse
    row = block.factor
    for k in range(basis.size):
        listed, start = basis.count > k, order[k] * n
        cross[k] = b * gather(block.sigma, start + pivot)
        shared, bend = corner - cross[k], rank_one * inverse * tilt[k]
        risk = splat(0.0)
        for j in range(k + 1):
            risk = b * gather(block.sigma, start + order[j])
            row[j] = where(listed, (risk - cross[j]) + shared - bend * tilt[j], 0.0)
        own = pick(block.xi, order[k]) * inverse
        ridge[k] = RIDGE * (risk + own + corner)
        row[k] = where(listed, row[k] + own + ridge[k], 1.0)
        row += k + 1


@kernel
def _row(block: Block, k: int) -> Vector:
    return block.factor + (k * (k + 1) >> 1)


@kernel
def _factorise(block: Block, size: int) -> None:
    """LDLᵀ in place, by columns, with 1/D on the diagonal."""
    ridge, scaled, diagonal = block.spare, block.spare + block.n, block.spare + 2 * block.n
    for j in range(size):
        own = _row(block, j)
        remainder = own[j]
        for k in range(j):
            scaled[k] = own[k] * diagonal[k]
            remainder -= scaled[k] * own[k]
        diagonal[j] = maximum(remainder, ridge[j])
        own[j] = inverse = 1.0 / diagonal[j]
        i = j + 1
        # Four rows at a time, so that the multiply-adds do not wait for one another.
        while i + 4 <= size:
            p, q, r, s = _row(block, i), _row(block, i + 1), _row(block, i + 2), _row(block, i + 3)
            pj, qj, rj, sj = p[j], q[j], r[j], s[j]
            for k in range(j):
                pj -= p[k] * scaled[k]
                qj -= q[k] * scaled[k]
                rj -= r[k] * scaled[k]
                sj -= s[k] * scaled[k]
            p[j], q[j], r[j], s[j] = pj * inverse, qj * inverse, rj * inverse, sj * inverse
            i += 4
        for last in range(i, size):
            p = _row(block, last)
            pj = p[j]
            for k in range(j):
                pj -= p[k] * scaled[k]
            p[j] = pj * inverse


@kernel
def factor_system(block: Block, b: Lanes, alpha: Lanes, rank_one: float) -> Basis:
    """Factor H on the assets marked free. With `rank_one` at 0, α is treated as a constant."""
    basis = _list_directions(block, flattest_free_asset(block, b, alpha)[0])
    _assemble(block, basis, b, alpha, rank_one)
    _factorise(block, basis.size)
    return basis


@kernel
def forward_substitute(block: Block, basis: Basis) -> tuple[Lanes, Lanes]:
    """Put L⁻¹g in `first` and L⁻¹y in `second`. Returns yᵀH⁻¹g and yᵀH⁻¹y."""
    first, second = block.first, block.second
    reduce(block, basis, block.g, first)
    reduce(block, basis, block.y, second)
    mixed, square = splat(0.0), splat(0.0)
    for i in range(basis.size):
        row, p, q = _row(block, i), first[i], second[i]
        for k in range(i):
            p -= row[k] * first[k]
            q -= row[k] * second[k]
        first[i], second[i] = p, q
        mixed += q * row[i] * p
        square += q * row[i] * q
    return mixed, square


@kernel
def back_substitute(block: Block, basis: Basis, amount: Lanes, into: Vector) -> None:
    """Finish the solve: into = H⁻¹(g + amount·y), over all assets."""
    first = block.first
    for i in range(basis.size):
        first[i] = (first[i] + amount * block.second[i]) * _row(block, i)[i]
    for i in range(basis.size - 1, 0, -1):
        row, known = _row(block, i), first[i]
        for k in range(i):
            first[k] -= row[k] * known
    expand(block, basis, first, into)
