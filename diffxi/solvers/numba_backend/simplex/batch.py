"""The compiled entry points: they deal a batch's rows into blocks, and run one stage on them."""

from typing import NamedTuple

from diffxi.problem.solution import Route, Status
from diffxi.solvers.numba_backend.compilation import entry_point, kernel
from diffxi.solvers.numba_backend.lanes import (
    WIDTH,
    Lanes,
    Numbers,
    any_lane,
    every_lane,
    gather,
    integers_at,
    lane,
    numbers_at,
    scatter,
    splat,
    take_ticket,
    where,
    with_lane,
)
from diffxi.solvers.numba_backend.simplex import active_set, cap_free, capped, newton
from diffxi.solvers.numba_backend.simplex.block import (
    Block,
    is_indifferent,
    new_block,
    normalise,
    read_rows,
    write_rows,
)
from diffxi.solvers.numba_backend.simplex.optimality import (
    ROUNDING,
    TOLERANCE,
    exposure,
    is_stationary,
    penalty,
    set_gradient,
    variance,
)

SLACK, BINDING, FAILED = Status.SLACK.value, Status.BINDING.value, Status.FAILED.value
PRICES = 4  # in a row: the budget's first, and risk's last


class Layout(NamedTuple):
    """A batch, as sizes and the addresses of contiguous arrays. Python fills it in."""

    rows: int
    n: int
    share: int  # rows that a thread takes at a time
    xi_stride: int  # 0 where all rows share the value, else 1
    cap_stride: int
    mu: int
    xi: int
    cap: int
    sigma: int
    lower: int
    upper: int
    weights: int
    prices: int
    status: int
    route: int
    iterations: int


@kernel
def _next_share(layout: Layout, tickets: int) -> tuple[int, int]:
    """A range of rows that no thread has taken; empty when none is left."""
    first = take_ticket(tickets) * layout.share
    return first, min(first + layout.share, layout.rows)


@kernel
def _next_rows(layout: Layout, wanted: int, start: int, stop: int) -> tuple[Lanes, int]:
    """Up to eight rows with this status, and where to look next. Idle lanes repeat the first."""
    rows, found = splat(-1.0), 0
    status, route = integers_at(layout.status), integers_at(layout.route)
    while start < stop and found < WIDTH:
        rows = with_lane(rows, found, start)
        found += (status[start] == wanted) & (route[start] == Route.SIMPLEX.value)
        start += 1
    if found < WIDTH:
        rows = with_lane(rows, found, -1.0)
    return where(rows < 0, lane(rows, 0), rows), start


@kernel
def _load(layout: Layout, block: Block, rows: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in μ and ξ. Returns the objective's scale, what was taken off μ, and the cap."""
    read_rows(numbers_at(layout.mu), rows, block.n, block.mu)
    if layout.xi_stride:
        read_rows(numbers_at(layout.xi), rows, block.n, block.xi)
    else:
        for i in range(block.n):
            block.xi[i] = splat(numbers_at(layout.xi)[i])
    scale, centre = normalise(block)
    return scale, centre, gather(numbers_at(layout.cap), rows * layout.cap_stride)


@kernel
def _store(layout: Layout, block: Block, rows: Lanes, budget: Lanes, risk: Lanes) -> None:
    active_set.snap_to_vertex(block)
    write_rows(numbers_at(layout.weights), rows, block.n, block.x)
    scatter(numbers_at(layout.prices), rows * PRICES, budget)
    scatter(numbers_at(layout.prices) + (PRICES - 1), rows * PRICES, risk)


@kernel
def _store_counts(address: int, rows: Lanes, counts: Lanes) -> None:
    for k in range(WIDTH):
        integers_at(address)[int(lane(rows, k))] = int(lane(counts, k))


@entry_point
def solve_without_cap(fields: tuple[int, ...], tickets: int, memory: int) -> None:
    """Each thread calls this, with its own memory. A row that breaks its cap is left BINDING."""
    layout, zero = Layout(*fields), splat(0.0)
    block = new_block(layout.n, memory, layout.sigma, layout.lower, layout.upper)
    start, stop = _next_share(layout, tickets)
    while start < stop:
        rows, start = _next_rows(layout, SLACK, start, stop)
        scale, centre, cap = _load(layout, block, rows)
        cap_free.solve_without_cap(block)
        size = exposure(block)
        within = variance(block, block.x) <= cap + 2 * ROUNDING * size * size
        set_gradient(block, zero, penalty(block))
        solved, price = is_stationary(block, zero)
        _store(layout, block, rows, centre + price * scale, zero)
        _store_counts(layout.status, rows, where(within, where(solved, SLACK, FAILED), BINDING))
        if start >= stop:
            start, stop = _next_share(layout, tickets)


@kernel
def _least_variance(block: Block, min_variance: Numbers) -> tuple[Lanes, Lanes]:
    """The least variance attainable, and its rounding."""
    for i in range(block.n):
        block.x[i] = splat(min_variance[i])
    size = exposure(block)
    return variance(block, block.x), 2 * ROUNDING * size * size


@entry_point
def solve_on_cap(fields: tuple[int, ...], weights: int, tickets: int, memory: int) -> None:
    """Finish the rows that `solve_without_cap` left, given the minimum-variance weights."""
    layout, min_variance = Layout(*fields), numbers_at(weights)
    block = new_block(layout.n, memory, layout.sigma, layout.lower, layout.upper)
    least, rounding = _least_variance(block, min_variance)
    start, stop = _next_share(layout, tickets)
    while start < stop:
        rows, start = _next_rows(layout, BINDING, start, stop)
        if any_lane(rows >= 0):
            scale, centre, cap = _load(layout, block, rows)
            read_rows(numbers_at(layout.weights), rows, block.n, block.x)
            has_room = cap - least > rounding
            b = capped.start_on_cap(block, min_variance, cap, least)
            b, price, solved, steps = capped.solve_on_cap(block, b, cap, least, has_room)
            b = where(is_indifferent(block), 0.0, b)
            _store(layout, block, rows, centre + price * scale, b * scale)
            status = where(has_room, where(solved, BINDING, FAILED), Status.INFEASIBLE.value)
            _store_counts(layout.status, rows, status)
            _store_counts(layout.iterations, rows, steps)
        if start >= stop:
            start, stop = _next_share(layout, tickets)


@kernel
def _adjoint_block(
    layout: Layout, block: Block, rows: Lanes, status: int, upstream: Numbers, u: Numbers
) -> Lanes:
    """Store u for rows of one status, and return risk's w."""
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
        b = gather(numbers_at(layout.prices) + (PRICES - 1), rows * PRICES) / scale
        system = newton.prepare(block, b, alpha, 1.0, TOLERANCE, every_lane(), block.n)
        w = where(system.square > 0, system.mixed / system.square, 0.0)
        newton.finish(block, system, -w, block.g)
    inverse = 1.0 / scale
    for i in range(block.n):
        block.g[i] *= inverse
    write_rows(u, rows, block.n, block.g)
    return w


@entry_point
def adjoint_rows(
    fields: tuple[int, ...], upstream: int, u: int, w: int, tickets: int, memory: int
) -> None:
    layout = Layout(*fields)
    block = new_block(layout.n, memory, layout.sigma, layout.lower, layout.upper)
    first, stop = _next_share(layout, tickets)
    while first < stop:
        for wanted in (SLACK, BINDING):
            rows, start = _next_rows(layout, wanted, first, stop)
            while any_lane(rows >= 0):
                found = _adjoint_block(
                    layout, block, rows, wanted, numbers_at(upstream), numbers_at(u)
                )
                scatter(numbers_at(w) + (PRICES - 1), rows * PRICES, found)
                rows, start = _next_rows(layout, wanted, start, stop)
        first, stop = _next_share(layout, tickets)
