"""The compiled entry points: they deal a batch's rows into blocks, and run one stage on them."""

import math
from typing import NamedTuple

from diffxi.constants import RISK, Route, Status
from diffxi.solvers.kernels.arguments import OWN_LIMITS, AdjointAddresses, AnswerAddresses
from diffxi.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Numbers,
    any_lane,
    as_numbers,
    entry_point,
    every_lane,
    gather,
    integers_at,
    kernel,
    lane,
    lane_numbers,
    load,
    minimum,
    numbers_at,
    scatter,
    splat,
    take_ticket,
    where,
)
from diffxi.solvers.kernels.simplex import active_set, cap_free, capped, newton
from diffxi.solvers.kernels.simplex.block import (
    Block,
    is_at_kink,
    is_indifferent,
    new_block,
    normalise,
    read_rows,
    write_rows,
)
from diffxi.solvers.kernels.simplex.optimality import (
    ROUNDING,
    TOLERANCE,
    exposure,
    is_stationary,
    penalty,
    set_gradient,
    variance,
)

SLACK, BINDING, FAILED = Status.SLACK.value, Status.BINDING.value, Status.FAILED.value
INFEASIBLE, INVALID = Status.INFEASIBLE.value, Status.INVALID.value


class Layout(NamedTuple):
    """A batch, as sizes and the addresses of contiguous arrays. Python fills it in."""

    rows: int
    n: int
    share: int  # rows that a worker takes at a time
    xi_stride: int  # 0 where all rows share the value, else 1
    cap_stride: int
    mu: int
    xi: int
    cap: int
    sigma: int
    lower: int
    upper: int
    answer: AnswerAddresses


@kernel
def _next_share(layout: Layout, tickets: int) -> tuple[int, int]:
    """A range of rows that no worker has taken; empty when none is left."""
    first = take_ticket(tickets) * layout.share
    return first, min(first + layout.share, layout.rows)


@kernel
def _next_rows(
    layout: Layout, block: Block, wanted: int, start: int, stop: int
) -> tuple[Lanes, int]:
    """A row with this status for each lane, and where to look next. Idle lanes repeat the first."""
    listed, found = as_numbers(block.spare), 0
    status, route = integers_at(layout.answer.status), integers_at(layout.answer.route)
    while start < stop and found < WIDTH:
        listed[found] = start
        found += (status[start] == wanted) & (route[start] == Route.SIMPLEX.value)
        start += 1
    return where(lane_numbers() < found, load(listed), listed[0] if found else -1.0), start


@kernel
def _load(layout: Layout, block: Block, rows: Lanes) -> tuple[Lanes, Lanes, Lanes, Mask]:
    """Fill in μ and ξ. Returns the scale, what was taken off μ, the cap, and the valid rows."""
    read_rows(numbers_at(layout.mu), rows, block.n, block.mu)
    if layout.xi_stride:
        read_rows(numbers_at(layout.xi), rows, block.n, block.xi)
    else:
        for i in range(block.n):
            block.xi[i] = splat(numbers_at(layout.xi)[i])
    cap = gather(numbers_at(layout.cap), rows * layout.cap_stride)
    is_valid = cap > -math.inf
    for i in range(block.n):
        is_valid &= (abs(block.mu[i]) < math.inf) & (block.xi[i] >= 0) & (block.xi[i] < math.inf)
    for i in range(block.n if any_lane(~is_valid) else 0):
        block.mu[i], block.xi[i] = (
            where(is_valid, block.mu[i], 0.0),
            where(is_valid, block.xi[i], 1.0),
        )
    scale, centre = normalise(block)
    return scale, centre, cap, is_valid


@kernel
def _store(layout: Layout, block: Block, rows: Lanes, budget: Lanes, risk: Lanes) -> None:
    active_set.snap_to_vertex(block)
    write_rows(numbers_at(layout.answer.weights), rows, block.n, block.x)
    scatter(numbers_at(layout.answer.multipliers), rows * OWN_LIMITS, budget)
    scatter(numbers_at(layout.answer.multipliers) + (OWN_LIMITS + RISK), rows * OWN_LIMITS, risk)


@kernel
def _store_counts(address: int, rows: Lanes, counts: Lanes) -> None:
    for k in range(WIDTH):
        integers_at(address)[int(lane(rows, k))] = int(lane(counts, k))


@entry_point
def solve_without_cap(layout: Layout, tickets: int, memory: int) -> None:
    """A row that breaks its cap is left BINDING."""
    zero = splat(0.0)
    block = new_block(layout.n, memory, layout.sigma, layout.lower, layout.upper)
    start, stop = _next_share(layout, tickets)
    while start < stop:
        rows, start = minimum(lane_numbers() + start, stop - 1), start + WIDTH
        scale, centre, cap, is_valid = _load(layout, block, rows)
        cap_free.solve_without_cap(block)
        size = exposure(block)
        within = variance(block, block.x) <= cap + 2 * ROUNDING * size * size
        set_gradient(block, zero, penalty(block))
        solved, multiplier = is_stationary(block, zero)
        _store(layout, block, rows, centre + multiplier * scale, zero)
        status = where(within, where(solved & ~is_at_kink(block), SLACK, FAILED), BINDING)
        _store_counts(layout.answer.status, rows, where(is_valid, status, INVALID))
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
def solve_on_cap(layout: Layout, weights: int, tickets: int, memory: int) -> None:
    """Finish the rows that `solve_without_cap` left, given the minimum-variance weights."""
    min_variance = numbers_at(weights)
    block = new_block(layout.n, memory, layout.sigma, layout.lower, layout.upper)
    least, rounding = _least_variance(block, min_variance)
    start, stop = _next_share(layout, tickets)
    while start < stop:
        rows, start = _next_rows(layout, block, BINDING, start, stop)
        if any_lane(rows >= 0):
            scale, centre, cap, _ = _load(layout, block, rows)
            read_rows(numbers_at(layout.answer.weights), rows, block.n, block.x)
            has_room = cap - least > rounding
            b = capped.start_on_cap(block, min_variance, cap, least)
            b, multiplier, solved, steps = capped.solve_on_cap(block, b, cap, least, has_room)
            b = where(is_indifferent(block), 0.0, b)
            _store(layout, block, rows, centre + multiplier * scale, b * scale)
            status = where(
                has_room, where(solved & ~is_at_kink(block), BINDING, FAILED), INFEASIBLE
            )
            _store_counts(layout.answer.status, rows, status)
            _store_counts(layout.answer.iterations, rows, steps)
        if start >= stop:
            start, stop = _next_share(layout, tickets)


@kernel
def _adjoint_block(
    layout: Layout,
    block: Block,
    rows: Lanes,
    status: int,
    upstream: Numbers,
    into: AdjointAddresses,
) -> None:
    """For rows of one status."""
    scale = _load(layout, block, rows)[0]
    read_rows(numbers_at(layout.answer.weights), rows, block.n, block.x)
    read_rows(upstream, rows, block.n, block.g)
    active_set.mark_interior(block)
    alpha, w = penalty(block), splat(0.0)
    if status == SLACK:
        cap_free.adjoint_without_cap(block, alpha)
    else:
        variance(block, block.x)
        for i in range(block.n):
            block.z[i] = block.xi[i] * block.x[i] / alpha
        b = (
            gather(numbers_at(layout.answer.multipliers) + (OWN_LIMITS + RISK), rows * OWN_LIMITS)
            / scale
        )
        system = newton.prepare(block, b, alpha, 1.0, TOLERANCE, every_lane(), block.n)
        w = where(system.square > 0, system.mixed / system.square, 0.0)
        newton.finish(block, system, -w, block.g)
    inverse, along = 1.0 / scale, splat(0.0)
    for i in range(block.n):
        block.g[i] *= inverse
        along += block.xi[i] * block.x[i] * block.g[i]
    write_rows(numbers_at(into.u), rows, block.n, block.g)
    scatter(numbers_at(into.w) + (OWN_LIMITS + RISK), rows * OWN_LIMITS, w)
    if into.in_xi:
        along, inverse = along / (2 * alpha * alpha), inverse / alpha
        for i in range(block.n):
            block.g[i] = block.x[i] * (block.x[i] * along - block.g[i]) * inverse
        write_rows(numbers_at(into.in_xi), rows, block.n, block.g)


@entry_point
def adjoint_rows(
    layout: Layout, upstream: int, into: AdjointAddresses, tickets: int, memory: int
) -> None:
    block = new_block(layout.n, memory, layout.sigma, layout.lower, layout.upper)
    first, stop = _next_share(layout, tickets)
    while first < stop:
        for wanted in range(SLACK, BINDING + 1):
            rows, start = _next_rows(layout, block, wanted, first, stop)
            while any_lane(rows >= 0):
                _adjoint_block(layout, block, rows, wanted, numbers_at(upstream), into)
                rows, start = _next_rows(layout, block, wanted, start, stop)
        first, stop = _next_share(layout, tickets)
