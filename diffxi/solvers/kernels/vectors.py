"""Vectors over the assets, in blocks of Lanes, and their products with matrices stored by row."""

from diffxi.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    Numbers,
    Vector,
    gather,
    kernel,
    lane,
    lane_numbers,
    lane_sum,
    load,
    maximum,
    minimum,
    scatter,
    splat,
    store,
    where,
)


@kernel
def blocks_of(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@kernel
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(maximum(value, low), high)


@kernel
def ratio(top: Lanes, bottom: Lanes) -> Lanes:
    """top / bottom, or 0 where the bottom is not positive."""
    return where(bottom > 0, top / bottom, 0.0)


@kernel
def block_at(values: Numbers, block: int, count: int) -> Lanes:
    """A block of an array of `count` numbers, with zeros past its end."""
    first = WIDTH * block
    if first + WIDTH <= count:
        return load(values + first)
    places = lane_numbers() + first
    return where(places < count, gather(values, minimum(places, count - 1)), 0.0)


@kernel
def write_block(values: Numbers, block: int, count: int, new: Lanes) -> None:
    """Set a block of an array of `count` numbers, and nothing past its end."""
    first = WIDTH * block
    if first + WIDTH <= count:
        store(values + first, new)
        return
    places, last = lane_numbers() + first, lane(new, count - 1 - first)
    scatter(values, minimum(places, count - 1), where(places < count, new, last))


@kernel
def read(values: Numbers, count: int, into: Vector) -> None:
    for i in range(blocks_of(count)):
        into[i] = block_at(values, i, count)


@kernel
def fill(blocks: int, into: Vector, value: float) -> None:
    for i in range(blocks):
        into[i] = splat(value)


@kernel
def copy(blocks: int, values: Vector, into: Vector) -> None:
    for i in range(blocks):
        into[i] = values[i]


@kernel
def combine(blocks: int, a: float, x: Vector, b: float, y: Vector, into: Vector) -> None:
    """into = a·x + b·y."""
    for i in range(blocks):
        into[i] = a * x[i] + b * y[i]


@kernel
def dot(blocks: int, x: Vector, y: Vector) -> float:
    even, odd = splat(0.0), splat(0.0)
    for i in range(0, blocks - 1, 2):
        even += x[i] * y[i]
        odd += x[i + 1] * y[i + 1]
    if blocks & 1:
        even += x[blocks - 1] * y[blocks - 1]
    return lane_sum(even + odd)


@kernel
def multiply(matrix: Vector, rows: int, blocks: int, x: Vector, into: Numbers) -> None:
    """into = matrix·x, four rows to a pass. A pass that overhangs repeats the last row."""
    for first in range(0, rows, 4):
        j, k, m = min(first + 1, rows - 1), min(first + 2, rows - 1), min(first + 3, rows - 1)
        p, q = matrix + first * blocks, matrix + j * blocks
        r, s = matrix + k * blocks, matrix + m * blocks
        a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(blocks):
            a, b, c, d = a + p[i] * x[i], b + q[i] * x[i], c + r[i] * x[i], d + s[i] * x[i]
        into[first], into[j], into[k], into[m] = lane_sum(a), lane_sum(b), lane_sum(c), lane_sum(d)


@kernel
def _next_nonzero(amounts: Numbers, row: int, rows: int) -> int:
    while row < rows and amounts[row] == 0:
        row += 1
    return row


@kernel
def add_rows(
    matrix: Numbers, rows: int, length: int, scale: float, amounts: Numbers, into: Vector
) -> None:
    """into += scale·matrixᵀ·amounts, four rows to a pass. A zero amount costs nothing."""
    j = _next_nonzero(amounts, 0, rows)
    while j < rows:
        k = _next_nonzero(amounts, j + 1, rows)
        m = _next_nonzero(amounts, k + 1, rows)
        o = _next_nonzero(amounts, m + 1, rows)
        p, a = matrix + j * length, scale * amounts[j]
        q, b = (matrix + k * length, scale * amounts[k]) if k < rows else (p, 0.0)
        r, c = (matrix + m * length, scale * amounts[m]) if m < rows else (p, 0.0)
        s, d = (matrix + o * length, scale * amounts[o]) if o < rows else (p, 0.0)
        whole = length // WIDTH
        for i in range(whole):
            at = WIDTH * i
            into[i] += a * load(p + at) + b * load(q + at) + c * load(r + at) + d * load(s + at)
        if length % WIDTH:
            into[whole] += a * block_at(p, whole, length) + b * block_at(q, whole, length)
            into[whole] += c * block_at(r, whole, length) + d * block_at(s, whole, length)
        j = _next_nonzero(amounts, o + 1, rows)
