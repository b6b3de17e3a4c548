"""The general method's forward pass. Each worker takes rows until none is left."""

from diffxi.constants import FAR, RUIN, Route, Status
from diffxi.solvers import tuning
from diffxi.solvers.kernels import active_set, dual, interior
from diffxi.solvers.kernels.arguments import (
    AnswerAddresses,
    Shape,
    TermTables,
    WalkAddresses,
    term,
)
from diffxi.solvers.kernels.dual import Dual, dual_blocks, new_dual
from diffxi.solvers.kernels.interior import Interior, new_interior
from diffxi.solvers.kernels.lanes import (
    Numbers,
    Vector,
    any_lane,
    entry_point,
    integers_at,
    kernel,
    lane_sum,
    maximum,
    minimum,
    numbers_at,
    splat,
    take_ticket,
    where,
)
from diffxi.solvers.kernels.optimality import (
    Face,
    read_answer,
    residual,
    set_forces,
)
from diffxi.solvers.kernels.program import (
    Program,
    load_program,
    without_factors,
)
from diffxi.solvers.kernels.systems import System
from diffxi.solvers.kernels.validity import is_valid
from diffxi.solvers.kernels.vectors import (
    block_at,
    blocks_of,
    write_block,
)
from diffxi.solvers.kernels.workspace import divided
from diffxi.solvers.tuning import Effort

MANY_FACTORS = 10  # from which they are most of the cost of a step
FAILED, SLACK, BINDING = Status.FAILED.value, Status.SLACK.value, Status.BINDING.value
effort_at = kernel(tuning.effort_at)


@kernel
def _from_the_multipliers(
    program: Program, system: System, iterate: Dual, face: Face, is_warm: bool
) -> tuple[bool, int]:
    """Returns whether the face is optimal, and the steps taken."""
    is_near, is_at_apex, steps = dual.approach(program, system, face, iterate, is_warm)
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
            is_at_apex = interior.read_point(program, point, face.d, face.multipliers) != (
                guess == 1
            )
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
def _write_weights(program: Program, at: TermTables, row: int, d: Vector, into: Numbers) -> bool:
    """x, exactly on the knots that d is on. Returns whether it keeps clear of `FAR`."""
    n, is_bounded = program.assets, True
    lowers, uppers = term(at.min_weight, row, n), term(at.max_weight, row, n)
    for i in range(program.blocks):
        lower, upper, zero = block_at(lowers, i, n), block_at(uppers, i, n), program.zero[i]
        x = where(d[i] == program.held[i], block_at(program.holdings, i, n), d[i] - zero)
        x = where(d[i] == upper + zero, upper, where(d[i] == lower + zero, lower, x))
        write_block(into, i, n, minimum(maximum(x, lower), upper))
        is_bounded &= not any_lane(abs(x) >= FAR * (1 - 1e-6))
    return is_bounded


@kernel
def _from_an_answer(
    program: Program, system: System, iterate: Dual, face: Face, answer: AnswerAddresses, row: int
) -> tuple[bool, int]:
    """Start from a row that is solved. Returns whether the face is optimal, and the steps taken."""
    weights = numbers_at(answer.weights) + row * program.assets
    multipliers = numbers_at(answer.multipliers) + row * program.limits
    is_at_apex = read_answer(program, face, weights, multipliers)
    if dual.suits(program) and dual.can_start_from(program, face):
        set_forces(program, face)
        if residual(program, face) <= tuning.TOLERANCE:
            return True, 0
        return _from_the_multipliers(program, system, iterate, face, True)
    effort = Effort(tuning.WARM_STEPS, tuning.WARM_OVERSHOOT, tuning.TOLERANCE, tuning.FLATTEST)
    return active_set.finish(program, system, face, is_at_apex, effort)


@kernel
def _solve_row(
    shape: Shape,
    at: TermTables,
    answer: AnswerAddresses,
    row: int,
    date: int,
    memory: int,
    is_first: bool,
) -> int:
    """Returns its status. It starts from any answer that it has, or else from the date before's."""
    for_program, face, system, rest = divided(shape, memory)
    iterate, point = new_dual(shape, rest), new_interior(shape, rest + dual_blocks(shape))
    program = load_program(shape, at, row, for_program, is_first)
    weights = numbers_at(answer.weights) + row * shape.assets
    multipliers = numbers_at(answer.multipliers) + row * program.limits
    is_solved, steps, route = False, 0, Route.WARM_START.value
    start = row - 1 if date and dual.suits(program) else row
    if integers_at(answer.status)[start] <= BINDING:
        is_solved, steps = _from_an_answer(program, system, iterate, face, answer, start)
    if not is_solved and dual.suits(program):
        is_solved, more = _from_the_multipliers(program, system, iterate, face, False)
        steps, route = steps + more, Route.DUAL_NEWTON.value
        if not is_solved and program.factors >= MANY_FACTORS:
            is_solved, more = _as_if_slack(program, system, point, face)
            steps, route = steps + more, Route.INTERIOR_POINT.value
    if not is_solved:
        is_solved, more = _from_the_interior(program, system, point, face)
        steps, route = steps + more, Route.INTERIOR_POINT.value
    integers_at(answer.route)[row], integers_at(answer.iterations)[row] = route, steps
    if not is_solved:
        return FAILED
    if abs(face.multipliers[0]) < tuning.ROUNDING:  # so ties give the budget's multiplier exactly
        face.multipliers[0] = 0.0
    for j in range(program.limits):
        multipliers[j] = face.multipliers[j] * program.unit + (program.centre if j == 0 else 0.0)
    if not _write_weights(program, at, row, face.d, weights):
        return Status.UNBOUNDED.value
    return BINDING if multipliers[program.risk] > 0 else SLACK


@kernel
def _drift(n: int, weights: Numbers, returns: Numbers, into: Numbers) -> None:
    """`ledger.drift`: the holdings that weights become, or none if the wealth is gone."""
    earned = splat(0.0)
    for i in range(blocks_of(n)):
        earned += block_at(weights, i, n) * block_at(returns, i, n)
    wealth = 1 + lane_sum(earned)
    for i in range(blocks_of(n)):
        grown = block_at(weights, i, n) * (1 + block_at(returns, i, n)) / wealth
        write_block(into, i, n, grown if wealth > 1 + RUIN else splat(0.0))


@entry_point
def solve_rows(
    shape: Shape,
    at: TermTables,
    answer: AnswerAddresses,
    walk: WalkAddresses,
    tickets: int,
    memory: int,
) -> None:
    """A run stops at a row that is not solved, and a later launch goes on from where it is told."""
    n, reached, run, is_first = shape.assets, integers_at(walk.reached), take_ticket(tickets), True
    while run * walk.dates < shape.rows:
        date = reached[run] if walk.reached else 0
        until = min(date + walk.stride, walk.dates)
        while date < until:
            row, status = run * walk.dates + date, Status.INVALID.value
            if date:
                weights = numbers_at(answer.weights) + (row - 1) * n
                returns = numbers_at(walk.returns) + (date - 1) * n
                _drift(n, weights, returns, term(at.holdings, row, n))
            if is_valid(shape, at, row, is_first):
                status, is_first = _solve_row(shape, at, answer, row, date, memory, is_first), False
            integers_at(answer.status)[row] = status
            if status >= FAILED:
                break
            date += 1
        if walk.reached:
            reached[run] = date
        run = take_ticket(tickets)
