"""The general method's outline: approach the optimum from the interior, then land on it exactly."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from diffxi.constants import FAR, RISK, Route, Status
from diffxi.problem import optimality
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import Adjoint, Answer, Problem
from diffxi.solvers import tuning
from diffxi.solvers.torch_backend import active_set, interior
from diffxi.solvers.torch_backend.active_set import Face, FaceSystem
from diffxi.solvers.torch_backend.batching import first, iterate, slices
from diffxi.solvers.torch_backend.program import Program, program_of
from diffxi.solvers.tuning import Effort

# The most vectors (n,) that a row has alive at once, beside its matrices, with room to spare.
VECTORS_A_ROW = 320


def _pieces(problem: Problem) -> Iterator[tuple[slice, Program]]:
    """Runs of rows that fit the memory budget."""
    sigma, like = problem.sigma, problem.mu_hat
    matrix_rows = problem.assets if isinstance(sigma, DenseOperator) else sigma.root.shape[-2]
    vectors = VECTORS_A_ROW + 4 * (matrix_rows + problem.limits)
    rows = torch.arange(problem.rows, device=like.device)
    for part in slices(
        problem.rows, vectors * problem.assets * like.element_size(), problem.mu_hat.device
    ):
        yield part, program_of(problem.select(rows[part]))


def solve(problem: Problem, start: Answer | None = None) -> Answer:
    """Solve every row, and check its optimality residual."""
    answers = [
        _solve_piece(program, start and Answer(*(each[part] for each in start)))
        for part, program in _pieces(problem)
    ]
    return Answer(*map(torch.cat, zip(*answers, strict=True)))


def _attempts(program: Program) -> Iterator[tuple[float, bool]]:
    for target in program.precision.targets:
        yield target, False
        if target <= tuning.BOTH_GUESSES:
            yield target, True


def _solve_piece(program: Program, start: Answer | None) -> Answer:
    answer = Answer.unsolved(program.problem) if start is None else _from_start(program, start)
    places = torch.arange(len(program.unit), device=program.unit.device)
    unsolved, point = ~answer.solved[:, None], None
    for target, is_second_guess in _attempts(program):
        count = int(unsolved.sum())
        if count == 0:
            break
        kept = first(unsolved, count)
        program, places = program.select(kept), places[kept]
        point = interior.start(program) if point is None else point.select(kept)
        point = replace(point.aiming_at(target), steps=torch.zeros_like(point.steps))
        point = iterate(interior.step, program, point, tuning.INTERIOR_STEPS)
        is_at_apex = interior.is_at_apex(program, point) ^ is_second_guess
        effort = tuning.effort_at(target, program.precision.tolerance, program.precision.flattest)
        face = _finished(program, point.d, point.all_multipliers(), is_at_apex, effort)
        face = replace(face, steps=face.steps + point.steps)
        answer = answer.replaced(places, _answer(program, face, Route.INTERIOR_POINT))
        unsolved = ~face.done & (point.infeasibility < tuning.HOPELESS)
    return answer


def _from_start(program: Program, start: Answer) -> Answer:
    d = (start.weights - program.problem.benchmark).nan_to_num(0.0)
    multipliers = program.scaled_multipliers(start.multipliers).nan_to_num(0.0)
    is_at_apex = (program.problem.xi * d == 0).all(-1, keepdim=True)
    effort = Effort(
        tuning.WARM_STEPS,
        tuning.WARM_OVERSHOOT,
        program.precision.tolerance,
        program.precision.flattest,
    )
    return _answer(
        program, _finished(program, d, multipliers, is_at_apex, effort), Route.WARM_START
    )


def _finished(
    program: Program, d: Tensor, multipliers: Tensor, is_at_apex: Tensor, effort: Effort
) -> Face:
    face = active_set.start(program, d, multipliers, is_at_apex, effort)
    return iterate(active_set.step, program, face, effort.steps)


def _answer(program: Program, face: Face, route: Route) -> Answer:
    status = torch.where(face.multipliers[:, RISK] > 0, int(Status.BINDING), int(Status.SLACK))
    status = status.masked_fill(~face.done[:, 0], Status.FAILED)
    weights, multipliers = program.weights(face.d), program.original_multipliers(face.multipliers)
    is_far = face.done[:, 0] & (weights.abs().amax(-1) >= FAR * (1 - 1e-6))
    status = status.masked_fill(is_far, Status.UNBOUNDED)
    return Answer(weights, multipliers, status, torch.full_like(status, route), face.steps[:, 0])


def adjoint(
    problem: Problem, answer: Answer, upstream: Tensor, wanted: Collection[str] = ()
) -> Adjoint:
    parts = [
        _adjoint_piece(program, Answer(*(each[part] for each in answer)), upstream[part])
        for part, program in _pieces(problem)
    ]
    return Adjoint(*map(torch.cat, zip(*parts, strict=True)))


def _adjoint_piece(program: Program, answer: Answer, upstream: Tensor) -> tuple[Tensor, Tensor]:
    problem, multipliers = program.problem, program.scaled_multipliers(answer.multipliers)
    d = answer.weights - problem.benchmark
    at = optimality.forces(problem, d, multipliers)
    free, slopes = optimality.is_free(problem, at), active_set.slopes_at(program, d)
    binding = optimality.binding_limits(problem, answer)
    system = FaceSystem(
        program, d, multipliers, at, slopes, free, binding, program.precision.flattest, 0.0
    )
    u, w = system.solve(upstream, torch.zeros_like(multipliers))
    for _ in range(tuning.REFINEMENTS):  # these take the ridges' bias back out
        fall, values = system.times(u, w)
        more_u, more_w = system.solve(upstream - fall, -values)
        u, w = u + more_u, w + more_w
    # Where the limits leave the free assets no way to move, u is only rounding.
    is_fixed = free.sum(-1, keepdim=True) <= binding.sum(-1, keepdim=True)
    curved = system.times(u, torch.zeros_like(w))[0]
    is_fixed &= curved.abs().amax(-1, True) <= program.precision.rounding * upstream.abs().amax(
        -1, True
    )
    return u * ~is_fixed / program.unit, w
