"""LDLᵀ of a packed lower triangle, in place, with 1/D on the diagonal."""

from diffxi.solvers.kernels.lanes import Lanes, Vector, kernel, maximum
from diffxi.solvers.kernels.simplex.block import Block

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@kernel
def row_of(block: Block, k: int) -> Vector:
    return block.factor + (k * (k + 1) >> 1)


@kernel
def _load(values: Vector) -> Four:
    return values[0], values[1], values[2], values[3]


@kernel
def _store(into: Vector, values: Four) -> None:
    into[0], into[1], into[2], into[3] = values


@kernel
def _less(sums: Four, factor: Lanes, terms: Four) -> Four:
    return (
        sums[0] - factor * terms[0],
        sums[1] - factor * terms[1],
        sums[2] - factor * terms[2],
        sums[3] - factor * terms[3],
    )


@kernel
def _update_panel(block: Block, first: int, size: int, diagonal: Vector) -> None:
    """Below four columns from `first`, subtract what all the earlier columns contribute.

    A tile of 4 × 4 stays in registers, so that sixteen multiply-adds need only eight loads.
    """
    scaled, last = block.work, size - 1
    for column in range(4):
        own = row_of(block, first + column)
        for k in range(first):
            scaled[4 * k + column] = own[k] * diagonal[k]
    for i in range(first + 4, size, 4):
        # A tile that overhangs repeats the last row.
        p, q = row_of(block, i), row_of(block, min(i + 1, last))
        r, s = row_of(block, min(i + 2, last)), row_of(block, min(i + 3, last))
        ps, qs, rs, ss = _load(p + first), _load(q + first), _load(r + first), _load(s + first)
        for k in range(first):
            terms = _load(scaled + 4 * k)
            ps, qs = _less(ps, p[k], terms), _less(qs, q[k], terms)
            rs, ss = _less(rs, r[k], terms), _less(ss, s[k], terms)
        _store(p + first, ps)
        _store(q + first, qs)
        _store(r + first, rs)
        _store(s + first, ss)


@kernel
def factorise(block: Block, size: int) -> None:
    """Factor `block.factor`. `block.spare` must begin with the least that each D may be."""
    floor, scaled, diagonal = block.spare, block.spare + block.n, block.spare + 2 * block.n
    for j in range(size):
        first = j & ~3
        if 0 < j == first < size - 4:
            _update_panel(block, first, size, diagonal)
        own = row_of(block, j)
        remainder = own[j]
        for k in range(j):
            scaled[k] = own[k] * diagonal[k]
            remainder -= scaled[k] * own[k]
        diagonal[j] = maximum(remainder, floor[j])
        own[j] = inverse = 1.0 / diagonal[j]
        for i in range(j + 1, size):
            below = row_of(block, i)
            entry = below[j]
            for k in range(first if i >= first + 4 else 0, j):
                entry -= below[k] * scaled[k]
            below[j] = entry * inverse
