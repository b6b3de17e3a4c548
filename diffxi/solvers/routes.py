"""From terms to checked answers: each row goes to the fastest method that takes it."""

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from diffxi.errors import InfeasibleError, SolverError
from diffxi.problem import checks, tensors
from diffxi.problem.checks import BadValueError
from diffxi.problem.covariance import Covariance, DenseOperator
from diffxi.problem.solution import Route, Status
from diffxi.problem.statement import Adjoint, Answer, Problem
from diffxi.problem.terms import COVARIANCE, RANKS, Terms, batch_of
from diffxi.solvers import backends, recovery, simplex
from diffxi.solvers.request import Request
from diffxi.solvers.simplex import SimplexProblem, SimplexRisk

DUST = 1e-9


class Prepared(NamedTuple):
    terms: Terms  # with harmless values in place of bad ones
    problem: Problem
    for_kernels: SimplexProblem | None  # the same rows, if the simplex kernels take them
    is_invalid: Tensor | None  # the rows that had bad values, if there are any


def prepare(terms: Terms, request: Request) -> Prepared:
    """Check the terms. Unless the request raises, a bad row is only marked."""
    try:
        checks.require_valid(terms)
        sigma = covariance(terms, request)
    except BadValueError as error:
        if request.raises:
            raise
        is_bad = error.rows.view(error.rows.shape + (1,) * RANKS[error.term])
        rest = prepare(terms | {error.term: terms[error.term].masked_fill(is_bad, 0.0)}, request)
        is_invalid = error.rows.expand(rest.problem.batch).reshape(-1)
        is_invalid = is_invalid if rest.is_invalid is None else is_invalid | rest.is_invalid
        return rest._replace(for_kernels=None, is_invalid=is_invalid)
    problem, for_kernels = Problem.of(batch_of(terms), sigma, _without_dust(terms)), None
    if request.backend != "cvxpylayers" and simplex.suits_kernels(terms):
        # Where the bounds conflict, the general route marks the rows and gives the reason.
        with contextlib.suppress(InfeasibleError):
            for_kernels = SimplexProblem.of(problem, simplex_risk(terms, sigma, request))
    return Prepared(terms, problem, for_kernels, None)


def _without_dust(terms: Terms) -> Terms:
    """Holdings that differ from the benchmark only by dust are the benchmark.

    Their kinks would otherwise lie too close to that of Ξ to be told apart.
    """
    if "holdings" not in terms:
        return terms
    holdings, benchmark = terms["holdings"], terms.get("benchmark", 0.0)
    is_dust = (holdings - benchmark).abs().sum(-1, keepdim=True) < DUST
    return terms | {"holdings": torch.where(is_dust, benchmark, holdings)}


def covariance(terms: Terms, request: Request) -> Covariance:
    names = [name for name in COVARIANCE if name in terms]

    def checked(parts: list[Tensor]) -> Covariance:
        return checks.covariance(dict(zip(names, parts, strict=True)), request.allowance)

    return request.memo.get(("sigma", request.allowance), [terms[name] for name in names], checked)


def simplex_risk(terms: Terms, sigma: Covariance, request: Request) -> SimplexRisk:
    """For terms in the paper's form, and their checked covariance."""
    assert isinstance(sigma, DenseOperator)
    matrices = sigma.matrix.reshape(-1, *sigma.matrix.shape[-2:])

    def built(sources: list[Tensor]) -> SimplexRisk:
        lower, upper = simplex.attainable_bounds(sources[1], sources[2], request.allowance)
        find = partial(_min_variance, matrices, lower, upper, request)
        return SimplexRisk(matrices, lower, upper, find, request.constraints)

    sources = [terms[name] for name in ("sigma", "min_weight", "max_weight")]
    # Your own constraints may answer differently on each call, so nothing is kept for them.
    if request.constraints is not None:
        return built(sources)
    return request.memo.get(("risk", request.allowance, request.backend), sources, built)


def _min_variance(sigma: Tensor, lower: Tensor, upper: Tensor, request: Request) -> Tensor:
    if request.constraints is not None:
        cones = backends.imported("cvxpylayers", "paper")
        return cones.min_variance(sigma, lower, upper, request.constraints)
    one, zeros = lower.new_ones(()), torch.zeros_like(lower)
    terms = {"mu_hat": zeros, "xi": zeros, "max_variance": one * math.inf, "risk_price": one}
    terms |= {"min_weight": lower, "max_weight": upper, "budget": one}
    problem = Problem.of((len(sigma),), DenseOperator(sigma), terms)
    # An exact answer, which a cone solver cannot give, settles whether a cap is feasible.
    exact = request if request.backend == "torch" else replace(request, backend="numba")
    # From equal weights, a few active-set steps usually find it.
    guess = Answer.unsolved(problem, Status.SLACK)
    guess.weights.fill_(1 / problem.assets)
    answer = exact.solver().solve(problem, guess)
    if len(sigma) and int(answer.status.max()) >= Status.FAILED:
        answer = _recovered(problem, exact, answer, ~answer.solved)
        if not bool(answer.solved.all()):
            raise SolverError(
                "The minimum-variance portfolio was not found. Shrink sigma a little toward its "
                "diagonal."
            )
    return answer.weights


def solve(prepared: Prepared, request: Request, start: Answer | None) -> Answer:
    _, problem, for_kernels, is_invalid = prepared
    if problem.rows == 0 or is_invalid is not None:
        answer = Answer.unsolved(problem, Status.INVALID)
        is_left = answer.solved if is_invalid is None else ~is_invalid
    elif for_kernels is None:
        return _by_the_general_method(problem, request, start)
    else:
        answer = _by_the_kernels(for_kernels, request)
        if int(answer.status.max()) < Status.FAILED:
            return answer
        # A cap at or below the least variance is not worth the general method's try.
        answer = _recovered(problem, request, answer, answer.status == Status.INFEASIBLE)
        is_left = (answer.status == Status.FAILED) & (answer.route == Route.SIMPLEX)
    if len(rows := is_left.nonzero()[:, 0]):
        found = _by_the_general_method(problem.select(rows), request, start and start.select(rows))
        answer = answer.replaced(rows, found)
    return answer


def _by_the_kernels(problem: SimplexProblem, request: Request) -> Answer:
    answer = backends.imported(request.backend, "simplex").solve(problem)
    xi = problem.xi
    if float(xi.min()) == 0 < float(xi.max()):
        # The kernels put a floor under ξ, which only approaches the kink at α = 0.
        rounding = 1e3 * torch.finfo(xi.dtype).eps
        is_at_kink = ((answer.weights.abs() * (xi > 0)).amax(-1) < rounding) & (xi.amax(-1) > 0)
        answer.status.masked_fill_(is_at_kink & answer.solved, Status.FAILED)
    return answer


def _by_the_general_method(problem: Problem, request: Request, start: Answer | None) -> Answer:
    problem = _forgiving_rounding(problem, request.allowance)
    answer = request.solver().solve(problem, start)
    return _recovered(problem, request, answer, answer.status == Status.FAILED)


def _forgiving_rounding(problem: Problem, allowance: float) -> Problem:
    """Take for the budget a sum that only rounding sets apart from it.

    Otherwise tight bounds would be infeasible, and the benchmark could not be held exactly.
    """
    if "budget" not in problem.given:
        return problem
    budget = problem.budget
    sums = [problem.benchmark.sum(-1)] if "benchmark" in problem.given else []
    sums.append(budget.clamp(problem.min_weight.sum(-1), problem.max_weight.sum(-1)))
    for total in sums:
        miss = (total - problem.budget).abs()
        budget = torch.where((miss > 0) & (miss <= allowance), total, budget)
    return replace(problem, budget=budget)


def _recovered(problem: Problem, request: Request, answer: Answer, wanted: Tensor) -> Answer:
    if not len(rows := wanted.nonzero()[:, 0]):
        return answer
    left = problem.select(rows)
    if problem.mu_hat.dtype == torch.float64:
        found = recovery.recover(left, request.solver(), request.allowance, request.nearest)
        return answer.replaced(rows, found)
    found = _by_the_general_method(*on_the_host(left, request), None)
    found = found._replace(route=torch.full_like(found.route, Route.RECOVERY))
    return answer.replaced(
        rows, Answer(*(_like(new, old) for new, old in zip(found, answer, strict=True)))
    )


def on_the_host(problem: Problem, request: Request) -> tuple[Problem, Request]:
    """What float32 cannot resolve is solved in float64 on the CPU, since not every GPU has it."""
    if problem.mu_hat.dtype == torch.float64:
        return problem, request
    problem = problem.converted(lambda term: term.cpu().double())
    if isinstance(problem.sigma, DenseOperator):
        matrix = checks.positive_semidefinite(problem.sigma.matrix, "sigma", request.allowance)
        problem = replace(problem, sigma=DenseOperator(matrix))
    return problem, replace(request, backend="numba")


def _like(values: Tensor, other: Tensor) -> Tensor:
    return tensors.moved(values, other.device, other.dtype)


def adjoint(prepared: Prepared, request: Request, answer: Answer, upstream: Tensor) -> Adjoint:
    """Each row's adjoint, by the method that suits how it was solved. It is zero for a bad row."""
    problem, for_kernels = prepared.problem, prepared.for_kernels
    if for_kernels is not None and problem.rows:
        kernels = backends.imported(request.backend, "simplex")
        whole = kernels.adjoint(for_kernels, answer, upstream)
        if int(answer.route.max()) == Route.SIMPLEX:
            return whole
        is_solved = answer.solved & (answer.route != Route.SIMPLEX)
    else:
        whole = Adjoint(torch.zeros_like(upstream), torch.zeros_like(answer.prices))
        is_solved = answer.solved
    needs_host = is_solved & (answer.route == Route.RECOVERY) & (upstream.dtype != torch.float64)
    if problem.rows and bool((is_solved & ~needs_host).all()):
        return request.solver().adjoint(problem, answer, upstream)
    if len(rows := (is_solved & ~needs_host).nonzero()[:, 0]):
        found = request.solver().adjoint(problem.select(rows), answer.select(rows), upstream[rows])
        whole = whole.replaced(rows, found)
    if len(rows := needs_host.nonzero()[:, 0]):
        part, exact = on_the_host(problem.select(rows), request)
        weights, prices, *rest = (each.cpu() for each in answer.select(rows))
        own = Answer(weights.double(), prices.double(), *rest)
        u, w = exact.solver().adjoint(part, own, upstream[rows].cpu().double())[:2]
        whole = whole.replaced(rows, Adjoint(_like(u, upstream), _like(w, upstream)))
    return whole
