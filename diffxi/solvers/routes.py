"""From terms to checked answers: each row goes to the fastest method that takes it."""

from collections.abc import Collection
from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffxi.constants import Route, Status
from diffxi.problem import tensors
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.solution import Walked
from diffxi.problem.statement import Adjoint, Answer, Problem, Summary
from diffxi.problem.terms import TermTensors
from diffxi.solvers import fallbacks, preparation
from diffxi.solvers.preparation import Prepared
from diffxi.solvers.request import Request


class Outcome(NamedTuple):
    prepared: Prepared
    answer: Answer
    summary: Summary

    @classmethod
    def of(cls, prepared: Prepared, answer: Answer) -> Self:
        return cls(prepared, answer, Summary.of(prepared.problem, answer))


def solve(terms: TermTensors, request: Request, start: Answer | None) -> Outcome:
    """Where the kernels solve every row at the first try, the host waits for them only once."""
    outcome = None
    if request.kernels and (hasty := preparation.unchecked(terms, request)) and hasty.problem.rows:
        outcome = _first_try(hasty, request, start)
    if outcome is None or outcome.summary.worst == Status.INVALID:
        outcome = _first_try(preparation.checked(terms, request), request, start)
    if outcome.summary.worst < Status.FAILED:
        return outcome
    return Outcome.of(outcome.prepared, _finished(outcome.prepared, request, outcome.answer, start))


def _first_try(prepared: Prepared, request: Request, start: Answer | None) -> Outcome:
    _, problem, for_simplex, is_invalid = prepared
    if problem.rows == 0 or is_invalid is not None:
        answer = Answer.unsolved(problem, Status.INVALID)
    elif for_simplex and request.kernels:
        answer = request.kernels.solve_simplex(for_simplex)
    else:
        answer = request.solver().solve(problem, start)
        if not request.kernels:
            answer = fallbacks.with_pinned_rows(problem, request, answer)
    return Outcome.of(prepared, answer)


def _finished(prepared: Prepared, request: Request, answer: Answer, start: Answer | None) -> Answer:
    _, problem, for_simplex, is_invalid = prepared
    if is_invalid is not None:
        is_left = ~is_invalid
    elif for_simplex:
        is_left = answer.status == Status.FAILED
        # A cap at or below the least variance is not worth the general method's try.
        answer = fallbacks.recovered(problem, request, answer, answer.status == Status.INFEASIBLE)
    else:
        return fallbacks.recovered(problem, request, answer, answer.status == Status.FAILED)
    if len(rows := is_left.nonzero()[:, 0]):
        left, guess = problem.select(rows), start and start.select(rows)
        answer = answer.replaced(rows, fallbacks.by_the_general_method(left, request, guess))
    return answer


def walk(terms: TermTensors, request: Request, returns: Tensor) -> Walked | None:
    """K runs over R dates, with the holdings carried inside the kernels.

    `terms` has holdings (K, R, n), of which only the first date's count. None if the backend has
    no kernels, or if a row has no portfolio.
    """
    if not request.kernels or not (prepared := preparation.unchecked(terms, request)):
        return None
    problem, (runs, dates) = prepared.problem, prepared.problem.batch
    answer, run = Answer.unsolved(problem), torch.arange(runs, device=returns.device)
    # Runs are a grid's points, so one is a good start for those beside it. Under a factor model
    # the kernels start each row from the date before's.
    leader = run
    if isinstance(problem.sigma, DenseOperator):
        leader = (run - run % 3 + 1).clamp(max=runs - 1)
    if not _walked(problem, request, answer, returns, dates * (leader != run)):
        return None
    if leader is not run:
        answer = Answer(
            *(each.unflatten(0, (runs, dates))[leader].flatten(0, 1) for each in answer)
        )
        if not _walked(problem, request, answer, returns, dates * (leader == run)):
            return None
    relaxed = (answer.status == Status.TURNOVER_RELAXED) | (answer.status == Status.CAP_RELAXED)
    return Walked(answer.weights.view(runs, dates, -1), relaxed.view(runs, dates))


def _walked(
    problem: Problem, request: Request, answer: Answer, returns: Tensor, reached: Tensor
) -> bool:
    """Take each run from its date in `reached` to the end. Returns whether all got there."""
    assert request.kernels
    while True:
        request.kernels.walk(problem, answer, returns, reached)
        if not len(stopped := (reached < len(returns)).nonzero()[:, 0]):
            return True
        rows = stopped * len(returns) + reached[stopped]
        own = answer.select(rows)
        found = fallbacks.recovered(problem.select(rows), request, own, own.status == Status.FAILED)
        if not bool(found.solved.all()):
            return False
        for whole, part in zip(answer, found, strict=True):
            whole[rows] = part
        reached[stopped] += 1


def adjoint(
    outcome: Outcome, request: Request, upstream: Tensor, wanted: Collection[str]
) -> Adjoint:
    """Each row's adjoint, by the method that suits how it was solved. It is zero for a bad row."""
    (_, problem, for_simplex, _), answer, summary = outcome
    is_single = upstream.dtype != torch.float64
    if for_simplex and request.kernels and problem.rows:
        whole = request.kernels.simplex_adjoint(for_simplex, answer, upstream, wanted)
        if summary.last_route == Route.SIMPLEX:
            return whole
        is_left = answer.solved & (answer.route != Route.SIMPLEX)
    elif (
        problem.rows
        and summary.worst < Status.FAILED
        and not (is_single and summary.last_route >= Route.RECOVERY)
    ):
        return request.solver().adjoint(problem, answer, upstream, wanted)
    else:
        whole = Adjoint(torch.zeros_like(upstream), torch.zeros_like(answer.multipliers))
        is_left = answer.solved
    needs_host = is_left & (answer.route >= Route.RECOVERY) & is_single
    if len(rows := (is_left & ~needs_host).nonzero()[:, 0]):
        own = problem.select(rows), answer.select(rows), upstream[rows]
        whole = whole.replaced(rows, request.solver().adjoint(*own, wanted))
    if len(rows := needs_host.nonzero()[:, 0]):
        part, exact = fallbacks.on_the_host(problem.select(rows), request)
        weights, multipliers, *rest = (each.cpu() for each in answer.select(rows))
        solved = Answer(weights.double(), multipliers.double(), *rest)
        found = exact.solver().adjoint(part, solved, upstream[rows].cpu().double())
        u, w = (tensors.moved(each, upstream.device, upstream.dtype) for each in (found.u, found.w))
        whole = whole.replaced(rows, Adjoint(u, w))
    return whole
