"""Newton's system on the free assets, at a cost set by their number and not by n.

The budget is eliminated through a pivot asset p: direction i is eᵢ − eₚ. The Hessian
H = bΣ + (Ξ − zzᵀ)/α, which is singular along x when b = 0, is definite in those directions.
Each lane lists its own free assets; a shorter list is padded with rows of the identity.
"""

import math
from typing import NamedTuple

from diffxi.solvers.kernels.lanes import (
    Lanes,
    Mask,
    Vector,
    any_lane,
    gather,
    kernel,
    splat,
    where,
)
from diffxi.solvers.kernels.simplex import iterative
from diffxi.solvers.kernels.simplex.block import Block, pick, put
from diffxi.solvers.kernels.simplex.cholesky import factorise, row_of

# Keeps a singular Σ factorable. Steps are corrections, so it does not move the solution.
RIDGE = 1e-14


class Basis(NamedTuple):
    pivot: Lanes
    count: Lanes  # directions in each lane
    size: int  # the most in any lane


class ReducedSystem(NamedTuple):
    """H⁻¹g and H⁻¹y, found far enough to choose how much of each to take."""

    basis: Basis
    iterated: Mask  # the lanes that conjugate gradients solved
    is_too_wide: Mask  # the lanes that were left unsolved
    mixed: Lanes  # yᵀH⁻¹g
    square: Lanes  # yᵀH⁻¹y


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
def _list_directions(block: Block, pivot: Lanes, skipped: Mask) -> Basis:
    count = splat(0.0)
    for i in range(block.n):
        listed = (block.free[i] > 0) & ~((pivot == i) | skipped)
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
def _reduce(block: Block, basis: Basis, values: Vector, into: Vector) -> None:
    """A gradient's slope along each direction: valuesᵢ − valuesₚ."""
    at_pivot = pick(values, basis.pivot)
    for k in range(basis.size):
        into[k] = pick(values, block.order[k]) - at_pivot


@kernel
def _expand(block: Block, basis: Basis, reduced: Vector, into: Vector) -> None:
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
    _reduce(block, basis, block.z, tilt)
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
def _forward_substitute(block: Block, basis: Basis) -> tuple[Lanes, Lanes]:
    """Put L⁻¹g in `first` and L⁻¹y in `second`. Returns yᵀH⁻¹g and yᵀH⁻¹y."""
    first, second = block.first, block.second
    _reduce(block, basis, block.g, first)
    _reduce(block, basis, block.y, second)
    mixed, square = splat(0.0), splat(0.0)
    for i in range(basis.size):
        row, p, q = row_of(block, i), first[i], second[i]
        for k in range(i):
            p -= row[k] * first[k]
            q -= row[k] * second[k]
        first[i], second[i] = p, q
        mixed += q * row[i] * p
        square += q * row[i] * q
    return mixed, square


@kernel
def _back_substitute(block: Block, basis: Basis, amount: Lanes, into: Vector) -> None:
    first = block.first
    for i in range(basis.size):
        first[i] = (first[i] + amount * block.second[i]) * row_of(block, i)[i]
    for i in range(basis.size - 1, 0, -1):
        row, known = row_of(block, i), first[i]
        for k in range(i):
            first[k] -= row[k] * known
    _expand(block, basis, first, into)


@kernel
def prepare(
    block: Block,
    b: Lanes,
    alpha: Lanes,
    rank_one: float,
    tolerance: float,
    wanted: Mask,
    widest: int,
) -> ReducedSystem:
    """The system on the assets marked free, in the lanes `wanted`.

    Conjugate gradients are tried where they promise to be faster. A lane that they leave, with
    more than `widest` free assets, is not factored.
    """
    n, pivot = block.n, flattest_free_asset(block, b, alpha)[0]
    of_g, of_y, support = block.iterated, block.iterated + n, iterative.support(block)
    budget = where(
        support > widest, iterative.FALLBACK_PRODUCTS * n, iterative.products_a_factorisation(block)
    )
    iterated = wanted & (budget > iterative.FEWEST_PRODUCTS)
    if any_lane(iterated):
        iterated = iterative.solve(
            block, b, alpha, pivot, block.g, of_g, tolerance, iterated, budget
        )
        iterated = iterative.solve(
            block, b, alpha, pivot, block.y, of_y, tolerance, iterated, budget
        )
    is_too_wide = ~iterated & (support > widest)
    basis = _list_directions(block, pivot, iterated | is_too_wide | ~wanted)
    _assemble(block, basis, b, alpha, rank_one)
    factorise(block, basis.size)
    mixed, square = _forward_substitute(block, basis)
    if any_lane(iterated):
        for i in range(n):
            mixed = where(iterated, mixed + block.y[i] * of_g[i], mixed)
            square = where(iterated, square + block.y[i] * of_y[i], square)
    return ReducedSystem(basis, iterated, is_too_wide, mixed, square)


@kernel
def finish(block: Block, system: ReducedSystem, amount: Lanes, into: Vector) -> None:
    """into = H⁻¹(g + amount·y), over all assets."""
    _back_substitute(block, system.basis, amount, into)
    if any_lane(system.iterated):
        of_g, of_y = block.iterated, block.iterated + block.n
        for i in range(block.n):
            into[i] = where(system.iterated, of_g[i] + amount * of_y[i], into[i])
