"""The general method's compiled entry points. Each thread takes rows until none is left."""

from diffxi.problem.solution import Route, Status
from diffxi.problem.statement import FAR
from diffxi.solvers import tuning
from diffxi.solvers.numba_backend import active_set, dual, interior, systems
from diffxi.solvers.numba_backend.compilation import entry_point, kernel
from diffxi.solvers.numba_backend.dual import Dual, dual_blocks, new_dual
from diffxi.solvers.numba_backend.interior import Interior, interior_blocks, new_interior
from diffxi.solvers.numba_backend.lanes import (
    WIDTH,
    Numbers,
    Vector,
    any_lane,
    as_numbers,
    integers_at,
    numbers_at,
    splat,
    take_ticket,
    vector_at,
    where,
)
from diffxi.solvers.numba_backend.optimality import (
    Face,
    face_blocks,
    new_face,
    residual,
    set_forces,
)
from diffxi.solvers.numba_backend.program import (
    Addresses,
    Program,
    Shape,
    load_program,
    program_blocks,
    term,
    without_factors,
)
from diffxi.solvers.numba_backend.systems import System, new_system, system_blocks
from diffxi.solvers.numba_backend.vectors import block_at, combine, fill, multiply, read
from diffxi.solvers.tuning import Effort

Fields = tuple[int, ...]
LANE_BYTES = 8 * WIDTH
MANY_FACTORS = 10  # from which they are most of the cost of a step
effort_at = kernel(tuning.effort_at)


@entry_point
def memory_bytes(fields: Fields) -> int:
    """What one thread needs. Of a dense Σ's triangle, only the part in use is touched."""
    shape = Shape(*fields)
    blocks = program_blocks(shape) + face_blocks(shape) + dual_blocks(shape)
    return LANE_BYTES * (blocks + interior_blocks(shape) + system_blocks(shape) + 1)


@kernel
def _divide(shape: Shape, memory: int) -> tuple[Vector, Face, Dual, Interior, System]:
    start = vector_at((memory + LANE_BYTES - 1) // LANE_BYTES * LANE_BYTES)
    for_face = start + program_blocks(shape)
    for_dual = for_face + face_blocks(shape)
    for_interior = for_dual + dual_blocks(shape)
    for_system = for_interior + interior_blocks(shape)
    return (
        start,
        new_face(shape, for_face),
        new_dual(shape, for_dual),
        new_interior(shape, for_interior),
        new_system(shape, for_system),
    )


@kernel
def _read_answer(program: Program, face: Face, weights: Numbers, prices: Numbers) -> bool:
    """Set d and the prices from an earlier answer. Returns whether α is 0 there."""
    is_at_apex = True
    for i in range(program.blocks):
        face.d[i] = block_at(weights, i, program.assets) + program.zero[i]
        is_at_apex &= not any_lane(abs(program.xi[i] * face.d[i]) > 0)
    for j in range(program.linear + 3):
        face.prices[j] = (prices[j] - (program.centre if j == 0 else 0.0)) / program.unit
    return is_at_apex


@kernel
def _from_the_prices(
    program: Program, system: System, iterate: Dual, face: Face
) -> tuple[bool, int]:
    """Returns whether the face is optimal, and the steps taken."""
    is_near, is_at_apex, steps = dual.approach(program, system, face, iterate)
    if not is_near:
        return False, steps
    set_forces(program, face)
    if not is_at_apex and residual(program, face) <= tuning.TOLERANCE:
        return True, steps
    effort = effort_at(tuning.TARGETS[0], tuning.TOLERANCE, tuning.FLATTEST)
    is_solved, more = active_set.finish(program, system, face, is_at_apex, effort)
    return is_solved, steps + more


@kernel
def _from_the_interior(
    program: Program, system: System, point: Interior, face: Face
) -> tuple[bool, int]:
    """Returns whether the face is optimal, and the steps taken."""
    interior.start(program, point)
    steps, error, infeasibility, length = 0, 1.0, 1.0, 1.0
    for target in tuning.TARGETS:
        for _ in range(tuning.INTERIOR_STEPS):
            if error <= target or length == 0:
                break
            length, gap = interior.step(program, system, point)
            steps, infeasibility = steps + 1, infeasibility * (1 - length)
            error = max(gap, infeasibility)
        effort = effort_at(target, tuning.TOLERANCE, tuning.FLATTEST)
        for guess in range(2 if target <= tuning.BOTH_GUESSES else 1):
            is_at_apex = interior.read_point(program, point, face.d, face.prices) != (guess == 1)
            is_solved, more = active_set.finish(program, system, face, is_at_apex, effort)
            steps += more
            if is_solved:
                return True, steps
        if infeasibility >= tuning.HOPELESS:
            break
    return False, steps


@kernel
def _as_if_slack(program: Program, system: System, point: Interior, face: Face) -> tuple[bool, int]:
    """Most rows that the dual method leaves have a slack cap, and so need no factors."""
    is_solved, steps = _from_the_interior(without_factors(program), system, point, face)
    if not is_solved:
        return False, steps
    set_forces(program, face)
    return residual(program, face) <= tuning.TOLERANCE, steps


@kernel
def _write_weights(
    program: Program, d: Numbers, at: Addresses, places: Addresses, row: int, into: Numbers
) -> bool:
    """x, exactly on the knots that d is on. Returns whether it keeps clear of `FAR`."""
    n, zero, is_bounded = program.assets, as_numbers(program.zero), True
    holdings = term(at.holdings, places.holdings, row, n)
    lower, upper = (
        term(at.min_weight, places.min_weight, row, n),
        term(at.max_weight, places.max_weight, row, n),
    )
    for i in range(n):
        x = holdings[i] if d[i] == holdings[i] + zero[i] else d[i] - zero[i]
        x = lower[i] if d[i] == lower[i] + zero[i] else x
        x = upper[i] if d[i] == upper[i] + zero[i] else x
        into[i] = min(max(x, lower[i]), upper[i])
        is_bounded &= abs(x) < FAR * (1 - 1e-6)
    return is_bounded


@entry_point
def solve_rows(
    fields: Fields, values: Fields, own_places: Fields, answer: Fields, tickets: int, memory: int
) -> None:
    """`answer` holds the addresses of an `Answer`. A row that it calls solved is a warm start."""
    shape, at, places = Shape(*fields), Addresses(*values), Addresses(*own_places)
    for_program, face, iterate, point, system = _divide(shape, memory)
    status, route, iterations = (
        integers_at(answer[2]),
        integers_at(answer[3]),
        integers_at(answer[4]),
    )
    row, is_first = take_ticket(tickets), True
    while row < shape.rows:
        program = load_program(shape, at, places, row, for_program, is_first)
        weights = numbers_at(answer[0]) + row * shape.assets
        prices = numbers_at(answer[1]) + row * (program.linear + 3)
        is_solved, steps, route[row] = False, 0, Route.WARM_START.value
        if status[row] < Status.FAILED.value:
            is_at_apex = _read_answer(program, face, weights, prices)
            effort = Effort(
                tuning.WARM_STEPS, tuning.WARM_OVERSHOOT, tuning.TOLERANCE, tuning.FLATTEST
            )
            is_solved, steps = active_set.finish(program, system, face, is_at_apex, effort)
        if not is_solved and dual.suits(program):
            is_solved, more = _from_the_prices(program, system, iterate, face)
            steps, route[row] = steps + more, Route.DUAL_NEWTON.value
            if not is_solved and program.factors >= MANY_FACTORS:
                is_solved, more = _as_if_slack(program, system, point, face)
                steps, route[row] = steps + more, Route.INTERIOR_POINT.value
        if not is_solved:
            is_solved, more = _from_the_interior(program, system, point, face)
            steps, route[row] = steps + more, Route.INTERIOR_POINT.value
        status[row], iterations[row] = Status.FAILED.value, steps
        if is_solved:
            for j in range(program.linear + 3):
                prices[j] = face.prices[j] * program.unit + (program.centre if j == 0 else 0.0)
            status[row] = (Status.BINDING if prices[program.linear + 2] > 0 else Status.SLACK).value
            if not _write_weights(program, as_numbers(face.d), at, places, row, weights):
                status[row] = Status.UNBOUNDED.value
        row, is_first = take_ticket(tickets), False


@kernel
def _adjoint(
    program: Program, system: System, face: Face, point: Interior, upstream: Numbers
) -> None:
    """Leave u in `move` and w in `change`."""
    alpha, limits = set_forces(program, face), program.linear + 4
    for i in range(program.blocks):
        face.low[i], face.high[i] = splat(0.0), where(face.least[i] == face.most[i], 1.0, 0.0)
        active_set.set_slopes(program, i, face.d[i])
    active_set.factor_face(program, system, face, alpha, tuning.FLATTEST)
    fill(program.blocks, face.move, 0.0)
    for j in range(limits):
        face.change[j] = 0.0
    top, bottom = point.moves, as_numbers(point.change)
    for count in range(1 + tuning.REFINEMENTS):  # the later rounds take the ridges' bias back out
        read(upstream, program.assets, top)
        if count:
            active_set.subtract_fall(program, face, alpha, top)
        multiply(program.border, limits, program.blocks, face.move, bottom)
        for j in range(limits):
            bottom[j] = -bottom[j] if j < limits - 1 else 0.0
        systems.solve(program, system, top, bottom)
        combine(program.blocks, 1.0, face.move, 1.0, top, face.move)
        for j in range(limits):
            face.change[j] += bottom[j]


@entry_point
def adjoint_rows(
    fields: Fields, values: Fields, own_places: Fields, arrays: Fields, tickets: int, memory: int
) -> None:
    """`arrays` holds the weights, the prices, which limits bind, the upstream gradient, u and w."""
    shape, at, places = Shape(*fields), Addresses(*values), Addresses(*own_places)
    for_program, face, _, point, system = _divide(shape, memory)
    weights, prices, binding = numbers_at(arrays[0]), numbers_at(arrays[1]), numbers_at(arrays[2])
    upstream, u, w = numbers_at(arrays[3]), numbers_at(arrays[4]), numbers_at(arrays[5])
    n, limits, row, is_first = shape.assets, shape.exposures + 4, take_ticket(tickets), True
    while row < shape.rows:
        program = load_program(shape, at, places, row, for_program, is_first)
        _read_answer(program, face, weights + row * n, prices + row * limits)
        for j in range(limits):
            face.sides[j] = binding[row * limits + j]
        _adjoint(program, system, face, point, upstream + row * n)
        for i in range(n):
            u[row * n + i] = as_numbers(face.move)[i] / program.unit
        for j in range(limits):
            w[row * limits + j] = face.change[j]
        row, is_first = take_ticket(tickets), False
