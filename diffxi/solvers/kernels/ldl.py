"""The factorisation UᵀD⁻¹U of a symmetric matrix, in place, without exchanging rows.

The upper triangle is stored in panels of `WIDTH` columns. Each is contiguous, with one `Lanes` for
each row down to the diagonal, so the inner loop reads two streams and keeps its sums
in registers.
"""

from diffxi.solvers.kernels.lanes import (
    HAS_32_REGISTERS,
    WIDTH,
    Numbers,
    Vector,
    as_numbers,
    kernel,
    lane,
    lane_sum,
    splat,
)
from diffxi.solvers.kernels.vectors import blocks_of


@kernel
def triangle(panels: int, width: int) -> int:
    """The blocks that so many panels take."""
    return width // 2 * panels * (panels + 1)


@kernel
def panel(matrix: Vector, index: int) -> Vector:
    return matrix + triangle(index, WIDTH)


@kernel
def entry(matrix: Vector, row: int, column: int) -> Numbers:
    """Where an entry on or above the diagonal is."""
    return as_numbers(panel(matrix, column // WIDTH) + row) + column % WIDTH


@kernel
def _subtract_from_eight(own: Vector, first: int, multiples: Numbers, rows: Vector) -> None:
    a, b, c, d, e, f, g, h = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7]
    for k in range(first):
        above, m = own[k], multiples + WIDTH * k
        a, b, c, d = a - m[0] * above, b - m[1] * above, c - m[2] * above, d - m[3] * above
        e, f, g, h = e - m[4] * above, f - m[5] * above, g - m[6] * above, h - m[7] * above
    rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7] = a, b, c, d, e, f, g, h


@kernel
def _subtract_from_four(own: Vector, first: int, multiples: Numbers, rows: Vector) -> None:
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    for k in range(first):
        above, m = own[k], multiples + WIDTH * k
        a, b, c, d = a - m[0] * above, b - m[1] * above, c - m[2] * above, d - m[3] * above
    rows[0], rows[1], rows[2], rows[3] = a, b, c, d


@kernel
def _subtract_earlier_rows(own: Vector, first: int, multiples: Numbers) -> None:
    """From a panel's rows from `first` on, take the multiples of every row above them."""
    for k in range(0, WIDTH if first else 0, 8 if HAS_32_REGISTERS else 4):
        if HAS_32_REGISTERS:
            _subtract_from_eight(own, first, multiples + k, own + (first + k))
        else:
            _subtract_from_four(own, first, multiples + k, own + (first + k))


@kernel
def factorise(matrix: Vector, size: int, inverses: Numbers, scratch: Vector) -> None:
    """`inverses` comes in as each pivot's sign and least size, and goes out as D⁻¹.

    Entries past `size` in the last panel must be zero.
    """
    panels, multiples = blocks_of(size), as_numbers(scratch)
    for index in range(panels):
        own, first = panel(matrix, index), WIDTH * index
        for k in range(first):
            scratch[k] = own[k] * inverses[k]
        _subtract_earlier_rows(own, first, multiples)
        for k in range(first, first + WIDTH):
            pivot, least = as_numbers(own + k)[k - first], inverses[k]
            pivot = max(pivot, least) if least > 0 else min(pivot, least)
            inverses[k] = 1.0 / pivot if k < size else 0.0
            scratch[k] = own[k] * inverses[k]
            for below in range(k + 1, first + WIDTH if k < size else 0):
                own[below] -= multiples[WIDTH * k + below - first] * own[k]
        for later in range(index + 1, panels):
            other = panel(matrix, later)
            _subtract_earlier_rows(other, first, multiples)
            for k in range(WIDTH):
                row = other[first + k]
                for above in range(k):
                    row -= multiples[WIDTH * (first + above) + k] * other[first + above]
                other[first + k] = row


@kernel
def solve(matrix: Vector, size: int, inverses: Numbers, right: Vector) -> None:
    """Replace `right`, which is zero past `size`, by the solution."""
    panels, x = blocks_of(size), as_numbers(right)
    for index in range(panels):
        own, first = panel(matrix, index), WIDTH * index
        even, odd = right[index], splat(0.0)
        for k in range(0, first, 2):
            even, odd = even - own[k] * x[k], odd - own[k + 1] * x[k + 1]
        left = even + odd
        for k in range(WIDTH):
            x[first + k] = value = lane(left, k) * inverses[first + k]
            left -= own[first + k] * value
    for index in range(panels - 1, -1, -1):
        own, first = panel(matrix, index), WIDTH * index
        for k in range(first, first + WIDTH):
            known = splat(0.0)
            for later in range(index + 1, panels):
                known += panel(matrix, later)[k] * right[later]
            x[k] -= lane_sum(known) * inverses[k]
        for column in range(WIDTH - 1, 0, -1):
            for k in range(first, first + column if first + column < size else 0):
                x[k] -= as_numbers(own + k)[column] * inverses[k] * x[first + column]
