"""The general method's backward pass, by the rule that `solvers/gradients.py` derives."""

from diffxi.constants import Status
from diffxi.solvers import tuning
from diffxi.solvers.kernels import active_set, systems
from diffxi.solvers.kernels.arguments import AdjointAddresses, AnswerAddresses, Shape, TermTables
from diffxi.solvers.kernels.lanes import (
    Lanes,
    Numbers,
    Vector,
    as_numbers,
    entry_point,
    integers_at,
    kernel,
    numbers_at,
    splat,
    take_ticket,
    where,
)
from diffxi.solvers.kernels.optimality import Face, paid, read_answer, set_forces, total_aversion
from diffxi.solvers.kernels.program import (
    Program,
    border_row,
    load_program,
    subtract_charges,
    times_sigma,
)
from diffxi.solvers.kernels.systems import System
from diffxi.solvers.kernels.vectors import combine, dot, fill, multiply, read, write_block
from diffxi.solvers.kernels.workspace import divided

PINNED = Status.PINNED.value
TURNOVER_RELAXED, CAP_RELAXED = Status.TURNOVER_RELAXED.value, Status.CAP_RELAXED.value


@kernel
def _set_binding_limits(program: Program, face: Face, multipliers: Numbers, status: int) -> None:
    """Those that stay met when the inputs move. One that gave way does not."""
    for j in range(program.limits):
        face.sides[j] = (
            1.0 if multipliers[j] != 0 or program.floor[j] == program.ceiling[j] else 0.0
        )
    if status == TURNOVER_RELAXED:
        face.sides[program.turnover] = 0.0
    if (status == PINNED) | (status == CAP_RELAXED):
        face.sides[program.risk] = 0.0


@kernel
def _solve(program: Program, system: System, face: Face, upstream: Numbers, top: Vector) -> float:
    """Leave u in `move` and w in `change`, with `top` for scratch. Returns α."""
    alpha, rows = set_forces(program, face), program.border_rows
    for i in range(program.blocks):
        face.low[i], face.high[i] = splat(0.0), where(face.least[i] == face.most[i], 1.0, 0.0)
        active_set.set_slopes(program, i, face.d[i], splat(0.0))
    fill(program.blocks, face.move, 0.0)
    active_set.factor_face(program, system, face, alpha, tuning.FLATTEST)
    for j in range(rows):
        face.change[j] = 0.0
    bottom = as_numbers(top + program.blocks)
    for count in range(1 + tuning.REFINEMENTS):  # the later rounds take the ridges' bias back out
        read(upstream, program.assets, top)
        if count:
            active_set.subtract_fall(program, face, alpha, top)
        multiply(program.border, rows, program.blocks, face.move, bottom)
        for j in range(rows):
            bottom[j] = -bottom[j] if j != program.penalty else 0.0
        systems.solve(program, system, top, bottom)
        combine(program.blocks, 1.0, face.move, 1.0, top, face.move)
        for j in range(rows):
            face.change[j] += bottom[j]
    return alpha


@kernel
def _write_in_xi(program: Program, face: Face, alpha: float, into: Numbers) -> None:
    inverse = 1 / alpha if alpha > 0 else 0.0
    along = dot(program.blocks, border_row(program, program.penalty), face.move) * inverse / 2
    scale = inverse / program.unit / program.unit
    for i in range(program.blocks):
        d = face.d[i]
        write_block(into, i, program.assets, d * (d * along - face.move[i]) * scale)


@kernel
def _sign(values: Lanes) -> Lanes:
    return where(values > 0, 1.0, where(values < 0, -1.0, 0.0))


@kernel
def _write_in_anchors(
    program: Program,
    face: Face,
    alpha: float,
    upstream: Numbers,
    in_benchmark: Numbers,
    in_holdings: Numbers,
) -> None:
    n, u, w = program.assets, face.move, face.change
    z, gross = border_row(program, program.penalty), border_row(program, program.gross)
    inverse, along = 1 / alpha if alpha > 0 else 0.0, dot(program.blocks, z, u)
    times_sigma(program, u, face.fall)
    unexplained = face.low
    read(upstream, n, unexplained)
    subtract_charges(program, program.linear, w, unexplained)
    for i in range(program.blocks):
        curved = (program.xi[i] * u[i] - z[i] * along) * inverse
        curved += total_aversion(program, face) * face.fall[i]
        of_benchmark = curved + w[program.risk] * border_row(program, program.risk)[i]
        on_benchmark = (splat(alpha) == 0) & (program.xi[i] > 0)
        # An asset that a bound holds on its holding would stay behind, and so be traded.
        trade, trading = face.d[i] - program.held[i], paid(program, face, i, splat(1.0), splat(0.0))
        push = face.net[i] - paid(program, face, i, splat(0.0), gross[i])
        on_holding = (trade == 0) & (abs(push) <= trading * (1 + 1e-6)) & (trading > 0)
        on_holding &= ~on_benchmark
        side = where(on_holding, 0.0, _sign(where(trade == 0, push, trade)))
        of_holdings = w[program.turnover] * side + face.curvature[i] * u[i]
        left = unexplained[i] - of_benchmark - of_holdings - w[program.gross] * gross[i]
        write_block(in_benchmark, i, n, of_benchmark + where(on_benchmark, left, 0.0))
        write_block(in_holdings, i, n, of_holdings + where(on_holding, left, 0.0))


@entry_point
def adjoint_rows(
    shape: Shape,
    at: TermTables,
    answer: AnswerAddresses,
    upstream: int,
    into: AdjointAddresses,
    tickets: int,
    memory: int,
) -> None:
    """Every row must have been solved."""
    for_program, face, system, scratch = divided(shape, memory)
    row, is_first = take_ticket(tickets), True
    while row < shape.rows:
        program = load_program(shape, at, row, for_program, is_first)
        first, limits = row * shape.assets, program.limits
        multipliers, pull = (
            numbers_at(answer.multipliers) + row * limits,
            numbers_at(upstream) + first,
        )
        read_answer(program, face, numbers_at(answer.weights) + first, multipliers)
        _set_binding_limits(program, face, multipliers, integers_at(answer.status)[row])
        alpha = _solve(program, system, face, pull, scratch)
        for i in range(program.blocks):
            write_block(numbers_at(into.u) + first, i, shape.assets, face.move[i] / program.unit)
        for j in range(limits):
            numbers_at(into.w)[row * limits + j] = face.change[j]
        if into.in_xi:
            _write_in_xi(program, face, alpha, numbers_at(into.in_xi) + first)
        if into.in_holdings:
            anchors = numbers_at(into.in_benchmark) + first, numbers_at(into.in_holdings) + first
            _write_in_anchors(program, face, alpha, pull, *anchors)
        row, is_first = take_ticket(tickets), False
