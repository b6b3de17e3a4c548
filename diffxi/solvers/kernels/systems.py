"""Newton's system, which every step of the general method solves. On the assets that may move:

    (diag(diagonal) + λΣ)·Δd + borderᵀ·Δy = top
    border·Δd − softness·Δy = bottom

With a dense Σ all of it is factored. With a factor model the assets are eliminated in closed
form, which leaves a row for each factor and each limit.
"""

import math
from typing import NamedTuple

from diffxi.solvers import tuning
from diffxi.solvers.kernels import ldl
from diffxi.solvers.kernels.arguments import (
    DENSE,
    Shape,
    in_blocks,
    system_rows,
)
from diffxi.solvers.kernels.lanes import (
    HAS_32_REGISTERS,
    WIDTH,
    Integers,
    Lanes,
    Numbers,
    Vector,
    as_integers,
    as_numbers,
    compress,
    gather,
    kernel,
    lane_numbers,
    lane_sum,
    maximum,
    splat,
    subtract_sums,
    where,
)
from diffxi.solvers.kernels.program import Program, border_row, root
from diffxi.solvers.kernels.vectors import (
    add_rows,
    block_at,
    blocks_of,
    copy,
    fill,
    multiply,
    read,
)

CHUNK = 64  # blocks of assets that are multiplied at a time, so that they stay in the cache
GATHER_COST = 16  # of a block, in the rows whose products with it would take as long
RIGID = 1e100  # a softness beside which the rest of a row counts for nothing
Four = tuple[Lanes, Lanes, Lanes, Lanes]


class System(NamedTuple):
    diagonal: Vector  # set by the caller; infinite for an asset that may not move
    softness: Numbers  # set by the caller; infinite for a limit that is left out
    inverse: Vector  # of each asset's curvature
    counts: Integers  # of the assets, and of the rows, in the factored matrix
    packed: Vector  # those assets, listed
    listed: Integers  # those rows, with factors counted back from the border's first
    by_row: Numbers  # scratch
    pivots: Numbers
    right: Vector
    scratch: Vector
    matrix: Vector
    unfactored: Vector  # a factor model's matrix and then its pivots' bounds, as they were built
    columns: Vector  # a factor model's inverses and rows, over the free assets alone


@kernel
def _sizes(shape: Shape) -> tuple[int, int, int, int]:
    """In blocks: the assets, the rows, the factored matrix's side, and the scratch."""
    rows = system_rows(shape)
    side = in_blocks(shape, rows + (shape.assets if shape.factors == DENSE else 0))
    return (
        in_blocks(shape, shape.assets),
        in_blocks(shape, rows),
        side,
        max(shape.width * side, 4 * CHUNK),
    )


@kernel
def system_blocks(shape: Shape) -> int:
    blocks, rows, side, scratch = _sizes(shape)
    common = 3 * blocks + 3 * rows + 1 + 2 * side + scratch + ldl.triangle(side, shape.width)
    if shape.factors == DENSE:
        return common
    return (
        common
        + ldl.triangle(side, shape.width)
        + side
        + (shape.width * rows + 1) * (blocks // 2 + 2)
    )


@kernel
def new_system(shape: Shape, memory: Vector) -> System:
    blocks, rows, side, scratch = _sizes(shape)
    small = memory + 3 * blocks
    large = small + (3 * rows + 1)
    matrix = large + (2 * side + scratch)
    return System(
        memory,
        as_numbers(small),
        memory + blocks,
        as_integers(small + 3 * rows),
        memory + 2 * blocks,
        as_integers(small + rows),
        as_numbers(small + 2 * rows),
        as_numbers(large),
        large + side,
        large + 2 * side,
        matrix,
        matrix + ldl.triangle(side, shape.width),
        matrix + (2 * ldl.triangle(side, shape.width) + side),
    )


@kernel
def _assets(block: int) -> Lanes:
    """The numbers of a block's assets."""
    return lane_numbers() + WIDTH * block


@kernel
def _plus(sums: Four, factor: Lanes, terms: Four) -> Four:
    return (
        sums[0] + factor * terms[0],
        sums[1] + factor * terms[1],
        sums[2] + factor * terms[2],
        sums[3] + factor * terms[3],
    )


@kernel
def _four_rows(system: System, border: Vector, stride: int, first: int) -> Four:
    """Four listed rows. A group that overhangs repeats the last row."""
    listed, last = system.listed, system.counts[1] - 1
    return (
        border + stride * listed[first],
        border + stride * listed[min(first + 1, last)],
        border + stride * listed[min(first + 2, last)],
        border + stride * listed[min(first + 3, last)],
    )


@kernel
def _free_columns(program: Program, system: System) -> tuple[Vector, Vector, int]:
    """The border, the inverses and their blocks: of the free assets alone, if they are few."""
    free, count = system.packed, 0
    for i in range(program.blocks):
        count += compress(as_numbers(free) + count, system.inverse[i] > 0, _assets(i))
    blocks, rows = blocks_of(count), system.counts[1]
    if 2 * count > program.assets or rows * (program.blocks - blocks) < GATHER_COST * blocks:
        return program.border, system.inverse, program.blocks
    border = system.columns + (1 + program.factors) * blocks
    for i in range(blocks):
        is_listed = _assets(i) < count
        places = where(is_listed, free[i], 0.0)
        system.columns[i] = where(is_listed, gather(as_numbers(system.inverse), places), 0.0)
        for k in range(rows):
            j = system.listed[k]
            border[j * blocks + i] = gather(as_numbers(border_row(program, j)), places)
    return border, system.columns, blocks


@kernel
def _subtract_tile(tile: Numbers, rows: Four, scaled: Vector, length: int) -> None:
    """Take from 4 × 4 entries the products of four rows with four that are interleaved."""
    zero = splat(0.0)
    if HAS_32_REGISTERS:
        a = b = c = d = (zero, zero, zero, zero)
        for i in range(length):
            own = scaled + 4 * i
            terms = own[0], own[1], own[2], own[3]
            a, b = _plus(a, rows[0][i], terms), _plus(b, rows[1][i], terms)
            c, d = _plus(c, rows[2][i], terms), _plus(d, rows[3][i], terms)
        subtract_sums(tile, *a)
        subtract_sums(tile + WIDTH, *b)
        subtract_sums(tile + 2 * WIDTH, *c)
        subtract_sums(tile + 3 * WIDTH, *d)
        return
    for k in range(4):
        row, sums = rows[k], (zero, zero, zero, zero)
        for i in range(length):
            own = scaled + 4 * i
            sums = _plus(sums, row[i], (own[0], own[1], own[2], own[3]))
        subtract_sums(tile + k * WIDTH, *sums)


@kernel
def _eliminate_assets(program: Program, system: System) -> None:
    """matrix −= rows·diag(inverse)·rowsᵀ, in tiles whose sums stay in registers."""
    rows, scaled = system.counts[1], system.scratch
    border, inverses, blocks = _free_columns(program, system)
    for start in range(0, blocks, CHUNK):
        length, inverse = min(CHUNK, blocks - start), inverses + start
        for column in range(0, rows, 4):
            p, q, r, s = _four_rows(system, border + start, blocks, column)
            for i in range(length):
                scaled[4 * i], scaled[4 * i + 1] = p[i] * inverse[i], q[i] * inverse[i]
                scaled[4 * i + 2], scaled[4 * i + 3] = r[i] * inverse[i], s[i] * inverse[i]
            for row in range(0, column + 1, 4):
                four = _four_rows(system, border + start, blocks, row)
                _subtract_tile(ldl.entry(system.matrix, row, column), four, scaled, length)


@kernel
def _pack_dense(program: Program, system: System, total_aversion: float, flattest: float) -> None:
    """Fill in the columns of the assets, and above the limits' own rows, those of the limits."""
    n, count, packed = program.assets, system.counts[0], as_numbers(system.packed)
    for index in range(blocks_of(count)):
        own, is_real = ldl.panel(system.matrix, index), _assets(index) < count
        columns, scale = (
            where(is_real, system.packed[index], 0.0),
            where(is_real, total_aversion, 0.0),
        )
        for k in range(min(WIDTH * (index + 1), count)):
            row = program.sigma + int(packed[k]) * n
            own[k] = scale * (block_at(row, index, n) if count == n else gather(row, columns))
    for k in range(count):
        on_diagonal = ldl.entry(system.matrix, k, k)
        system.pivots[k] = flattest + tuning.ROUNDING * on_diagonal[0]
        on_diagonal[0] += as_numbers(system.diagonal)[int(packed[k])]
    for j in range(system.counts[1]):
        row = as_numbers(border_row(program, system.listed[j]))
        column = ldl.entry(system.matrix, 0, count + j)
        for k in range(count):
            column[WIDTH * k] = row[int(packed[k])]


@kernel
def _list_unknowns(program: Program, system: System, total_aversion: float) -> None:
    count = rows = 0
    for i in range(program.blocks if program.factors == DENSE else 0):
        may_move = (system.diagonal[i] < math.inf) & (_assets(i) < program.assets)
        count += compress(as_numbers(system.packed) + count, may_move, _assets(i))
    for j in range(-max(program.factors, 0) if total_aversion > 0 else 0, program.border_rows):
        system.listed[rows] = j
        rows += j < 0 or system.softness[j] < math.inf
    system.counts[0], system.counts[1] = count, rows


@kernel
def _diagonal_size(program: Program, system: System, row: Vector) -> float:
    total = splat(0.0)
    for i in range(program.blocks):
        total += row[i] * row[i] * system.inverse[i]
    return lane_sum(total)


@kernel
def factor(
    program: Program, system: System, total_aversion: float, flattest: float, coupling: float
) -> None:
    """No curvature counts as less than `flattest`. `coupling` is turnover's with gross."""
    is_dense, matrix = program.factors == DENSE, system.matrix
    for i in range(program.blocks):
        variance = (
            program.volatility[i] * program.volatility[i] if is_dense else program.specific[i]
        )
        system.inverse[i] = 1.0 / maximum(
            system.diagonal[i] + total_aversion * variance, splat(flattest)
        )
    _list_unknowns(program, system, total_aversion)
    count, rows = system.counts[0], system.counts[1]
    for index in range(count // WIDTH, blocks_of(count + rows)):
        fill(WIDTH * (index + 1), ldl.panel(matrix, index), 0.0)
    if is_dense:
        _pack_dense(program, system, total_aversion, flattest)
    else:
        _eliminate_assets(program, system)
    for k in range(count, count + rows):
        j, own = system.listed[k - count], ldl.entry(matrix, k, k)
        size = _diagonal_size(program, system, border_row(program, j)) if is_dense else -own[0]
        softness = 1.0 / total_aversion if j < 0 else system.softness[j]
        # Limits that repeat each other, or have no asset to move, would make it singular.
        ridge = tuning.DUAL_RIDGE * (size if size + abs(softness) > 0 else 1.0)
        own[0] -= softness
        if j == program.penalty:  # whose softness is negative
            system.pivots[k] = -tuning.ROUNDING * softness
        else:
            system.pivots[k] = -softness / 2 * (j != program.gross) - ridge - 1e-300
        if j == program.gross and k > count and system.listed[k - count - 1] == program.turnover:
            ldl.entry(matrix, k - 1, k)[0] -= coupling
    if not is_dense:
        blocks = ldl.triangle(blocks_of(rows), WIDTH)
        copy(blocks, matrix, system.unfactored)
        read(system.pivots, rows, system.unfactored + blocks)
    ldl.factorise(matrix, count + rows, system.pivots, system.scratch)


@kernel
def refactor_pinned(system: System, pins: Numbers) -> None:
    """Factor a factor model's system again, with Δy forced wherever its pin is finite."""
    rows = system.counts[1]
    size = ldl.triangle(blocks_of(rows), WIDTH)
    copy(size, system.unfactored, system.matrix)
    for k in range(rows):
        j, system.pivots[k] = system.listed[k], as_numbers(system.unfactored + size)[k]
        if j >= 0 and pins[j] < math.inf:
            ldl.entry(system.matrix, k, k)[0] = system.pivots[k] = -RIGID
    ldl.factorise(system.matrix, rows, system.pivots, system.scratch)


@kernel
def solve_multipliers(
    program: Program, system: System, misses: Numbers, pins: Numbers, into: Numbers
) -> None:
    """Δy of a factor model for top = 0 and bottom = −misses. Both have the factors' rows first."""
    rows, factors, right = system.counts[1], program.factors, as_numbers(system.right)
    fill(blocks_of(rows), system.right, 0.0)
    for k in range(rows):
        j = system.listed[k]
        right[k] = -RIGID * pins[j] if j >= 0 and pins[j] < math.inf else -misses[factors + j]
    ldl.solve(system.matrix, rows, system.pivots, system.right)
    for j in range(factors + program.border_rows):
        into[j] = 0.0
    for k in range(rows):
        j = system.listed[k]
        into[factors + j] = pins[j] if j >= 0 and pins[j] < math.inf else right[k]


@kernel
def solve(program: Program, system: System, top: Vector, bottom: Numbers) -> None:
    """Replace `top` by Δd, and `bottom` by Δy."""
    blocks, factors, limits = program.blocks, max(program.factors, 0), program.border_rows
    count, rows, by_row = system.counts[0], system.counts[1], system.by_row + factors
    right, packed = as_numbers(system.right), as_numbers(system.packed)
    fill(blocks_of(count + rows), system.right, 0.0)
    for k in range(count):
        right[k] = as_numbers(top)[int(packed[k])]
    if program.factors != DENSE:
        for i in range(blocks):
            system.packed[i] = top[i] * system.inverse[i]
        multiply(root(program), factors + limits, blocks, system.packed, system.by_row)
    for k in range(rows):
        j = system.listed[k]
        right[count + k] = (bottom[j] if j >= 0 else 0.0) - (
            0.0 if program.factors == DENSE else by_row[j]
        )
    ldl.solve(system.matrix, count + rows, system.pivots, system.right)
    for j in range(-factors, limits):
        by_row[j] = 0.0
    for k in range(rows):
        by_row[system.listed[k]] = right[count + k]
    for j in range(limits):
        bottom[j] = by_row[j]
    if program.factors == DENSE:
        fill(blocks, top, 0.0)
        for k in range(count):
            as_numbers(top)[int(packed[k])] = right[k]
        return
    add_rows(as_numbers(root(program)), factors + limits, WIDTH * blocks, -1.0, system.by_row, top)
    for i in range(blocks):
        top[i] *= system.inverse[i]
