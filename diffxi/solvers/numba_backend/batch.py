"""The compiled entry points: they deal a batch's rows into blocks, and run each stage on them."""

from typing import NamedTuple

from diffxi.solvers.numba_backend import active_set, cap_free, capped, newton, sturdy
from diffxi.solvers.numba_backend.block import (
    Block,
    is_indifferent,
    new_block,
    normalise,
    read_rows,
    write_rows,
)
from diffxi.solvers.numba_backend.compilation import entry_point, kernel
from diffxi.solvers.numba_backend.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Numbers,
    any_lane,
    gather,
    lane,
    numbers_at,
    scatter,
    splat,
    take_ticket,
    where,
    with_lane,
)
from diffxi.solvers.numba_backend.optimality import (
    ROUNDING,
    TOLERANCE,
    cap_tolerance,
    exposure,
    is_stationary,
    penalty,
    set_gradient,
    variance,
)
from diffxi.solvers.problem import Status

SLACK, BINDING, PINNED, FAILED = map(int, Status)


class Layout(NamedTuple):
    """A batch, as sizes and the addresses of contiguous float64 arrays. Python fills it in."""

    rows: int
    n: int
    share: int  # rows that a thread takes at a time; 1 if each has its own Σ
    xi_stride: int  # 0 where all rows share the value, else 1
    cap_stride: int
    risk_stride: int
    mu: int
    xi: int
    cap: int
    sigma: int
    lower: int
    upper: int
    safest: int
    least_variance: int
    weights: int
    multiplier: int


@kernel
def _block_for(layout: Layout, memory: int, row: int) -> Block:
    sigma = layout.sigma + 8 * layout.n * layout.n * layout.risk_stride * row
    return new_block(layout.n, memory, sigma, layout.lower, layout.upper)


@kernel
def _next_share(layout: Layout, tickets: int) -> tuple[int, int]:
    """A range of rows that no thread has taken; empty when none is left."""
    first = take_ticket(tickets) * layout.share
    return first, min(first + layout.share, layout.rows)


@kernel
def _next_rows(status: Numbers, wanted: int, start: int, stop: int) -> tuple[Lanes, int]:
    """Up to eight rows with this status, and where to look next. Idle lanes repeat the first."""
    rows, found = splat(-1.0), 0
    while start < stop and found < WIDTH:
        rows = with_lane(rows, found, start)
        found += status[start] == wanted
        start += 1
    if found < WIDTH:
        rows = with_lane(rows, found, -1.0)
    return where(rows < 0, lane(rows, 0), rows), start


@kernel
def _load(layout: Layout, block: Block, rows: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in μ and ξ. Returns the objective's scale, the cap and the least variance."""
    read_rows(numbers_at(layout.mu), rows, block.n, block.mu)
    if layout.xi_stride:
        read_rows(numbers_at(layout.xi), rows, block.n, block.xi)
    else:
        for i in range(block.n):
            block.xi[i] = splat(numbers_at(layout.xi)[i])
    cap = gather(numbers_at(layout.cap), rows * layout.cap_stride)
    least = gather(numbers_at(layout.least_variance), rows * layout.risk_stride)
    return normalise(block), cap, least


@kernel
def _store(layout: Layout, block: Block, rows: Lanes, multiplier: Lanes) -> None:
    active_set.snap_to_vertex(block)
    write_rows(numbers_at(layout.weights), rows, block.n, block.x)
    scatter(numbers_at(layout.multiplier), rows, multiplier)


@kernel
def _safest(layout: Layout, rows: Lanes) -> Numbers:
    return numbers_at(layout.safest) + layout.n * layout.risk_stride * int(lane(rows, 0))


@kernel
def _is_pinned(block: Block, safest: Numbers, cap: Lanes, least: Lanes) -> Mask:
    size = 0.0
    for i in range(block.n):
        size += block.volatility[i] * abs(safest[i])
    return cap - least <= 2 * ROUNDING * size * size


@kernel
def _cap_free_stage(layout: Layout, block: Block, rows: Lanes) -> Lanes:
    """Solve without the cap. Like each stage, it stores its x and returns the rows' statuses."""
    _, cap, least = _load(layout, block, rows)
    cap_free.solve_without_cap(block)
    size = exposure(block)
    within = variance(block, block.x) <= cap + 2 * ROUNDING * size * size
    set_gradient(block, splat(0.0), penalty(block))
    _store(layout, block, rows, splat(0.0))
    slack = where(is_stationary(block, splat(0.0), TOLERANCE), SLACK, FAILED)
    pinned = _is_pinned(block, _safest(layout, rows), cap, least)
    return where(within, slack, where(pinned, FAILED, BINDING))


@kernel
def _capped_stage(layout: Layout, block: Block, rows: Lanes) -> Lanes:
    scale, cap, least = _load(layout, block, rows)
    read_rows(numbers_at(layout.weights), rows, block.n, block.x)
    b = capped.start_on_cap(block, _safest(layout, rows), cap, least)
    b, solved = capped.solve_on_cap(block, b, cap, least)
    _store(layout, block, rows, where(is_indifferent(block), 0.0, b * scale))
    return where(solved, BINDING, FAILED)


@kernel
def _sturdy_stage(layout: Layout, block: Block, rows: Lanes) -> Lanes:
    scale, cap, least = _load(layout, block, rows)
    safest = _safest(layout, rows)
    if any_lane(_is_pinned(block, safest, cap, least)):
        holding, solved = sturdy.solve_pinned(block, safest)
        _store(layout, block, rows, holding * scale)
        return where(solved, PINNED, FAILED)
    cap_free.solve_without_cap(block)
    guess = lane(capped.start_on_cap(block, safest, cap, least), 0)
    b = splat(sturdy.solve_by_bracketing(block, guess, cap, least))
    miss, allowed = variance(block, block.x) - cap, 4 * cap_tolerance(block, cap, least)
    set_gradient(block, b, penalty(block))
    _store(layout, block, rows, where(is_indifferent(block), 0.0, b * scale))
    solved = (miss <= allowed) & ((b == 0) | (miss >= -allowed))
    solved &= is_stationary(block, b, TOLERANCE)
    return where(solved, where(b == 0, SLACK, BINDING), FAILED)


@entry_point
def solve_rows(fields: tuple[int, ...], statuses: int, tickets: int, memory: int) -> None:
    """Solve rows until none is left. Each thread calls this, with its own memory."""
    layout, status = Layout(*fields), numbers_at(statuses)
    while True:
        first, stop = _next_share(layout, tickets)
        if first >= stop:
            return
        block = _block_for(layout, memory, first)
        for row in range(first, stop):
            status[row] = FAILED
        for wanted in (FAILED, BINDING):
            rows, start = _next_rows(status, wanted, first, stop)
            while any_lane(rows >= 0):
                if wanted == FAILED:
                    scatter(status, rows, _cap_free_stage(layout, block, rows))
                else:
                    scatter(status, rows, _capped_stage(layout, block, rows))
                rows, start = _next_rows(status, wanted, start, stop)
        for row in range(first, stop):
            if status[row] == FAILED:
                status[row] = lane(_sturdy_stage(layout, block, splat(row)), 0)


@kernel
def _adjoint_block(
    layout: Layout, block: Block, rows: Lanes, status: int, upstream: Numbers, u: Numbers
) -> Lanes:
    """Store u for rows of one status, and return w."""
    scale = _load(layout, block, rows)[0]
    read_rows(numbers_at(layout.weights), rows, block.n, block.x)
    read_rows(upstream, rows, block.n, block.g)
    active_set.mark_interior(block)
    alpha, w = penalty(block), splat(0.0)
    if status == SLACK:
        cap_free.adjoint_without_cap(block, alpha)
    else:
        variance(block, block.x)
        for i in range(block.n):
            block.z[i] = block.xi[i] * block.x[i] / alpha
        b = gather(numbers_at(layout.multiplier), rows) / scale
        system = newton.prepare(block, b, alpha, 1.0, TOLERANCE)
        if status == BINDING:
            w = where(system.square > 0, system.mixed / system.square, 0.0)
        newton.finish(block, system, -w, block.g)
    inverse = 1.0 / scale
    for i in range(block.n):
        block.g[i] *= inverse
    write_rows(u, rows, block.n, block.g)
    return w


@entry_point
def adjoint_rows(
    fields: tuple[int, ...], statuses: int, upstream: int, u: int, w: int, tickets: int, memory: int
) -> None:
    layout, status = Layout(*fields), numbers_at(statuses)
    while True:
        first, stop = _next_share(layout, tickets)
        if first >= stop:
            return
        block = _block_for(layout, memory, first)
        for wanted in (SLACK, BINDING, PINNED):
            rows, start = _next_rows(status, wanted, first, stop)
            while any_lane(rows >= 0):
                found = _adjoint_block(
                    layout, block, rows, wanted, numbers_at(upstream), numbers_at(u)
                )
                scatter(numbers_at(w), rows, found)
                rows, start = _next_rows(status, wanted, start, stop)


@entry_point
def min_variance_row(n: int, sigma: int, lower: int, upper: int, x: int, memory: int) -> bool:
    block = new_block(n, memory, sigma, lower, upper)
    solved = sturdy.solve_min_variance(block)
    write_rows(numbers_at(x), splat(0.0), n, block.x)
    return solved
