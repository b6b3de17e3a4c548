"""From terms to the `Problem` that a solver takes, and the paper's form of it if it has one."""

import contextlib
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from diffxi.constants import Status
from diffxi.errors import InfeasibleError, SolverError
from diffxi.problem import checks
from diffxi.problem.checks import BadValueError
from diffxi.problem.covariance import Covariance, DenseOperator
from diffxi.problem.statement import Answer, Problem
from diffxi.problem.terms import COVARIANCE, RANKS, TermTensors, batch_of
from diffxi.solvers import fallbacks, simplex
from diffxi.solvers.backends import NUMBA
from diffxi.solvers.compiler.builds import SIMPLEX
from diffxi.solvers.request import Request
from diffxi.solvers.simplex import SimplexProblem, SimplexRisk

T = TypeVar("T")
_SIMPLEX_TERMS = ("sigma", "min_weight", "max_weight", "budget")


class Prepared(NamedTuple):
    terms: TermTensors  # with harmless values in place of bad ones
    problem: Problem
    for_simplex: SimplexProblem | None  # the same rows, if the simplex kernels take them
    is_invalid: Tensor | None = None  # the rows that had bad values, if there are any


def checked(terms: TermTensors, request: Request) -> Prepared:
    """Check every term. Unless the request raises, a bad row is only marked."""
    try:
        checks.require_valid(terms)
        if "full_xi" in terms:
            checks.positive_semidefinite(terms["full_xi"], "full_xi", request.allowance)
        prepared = _assembled(terms, request, None)
    except BadValueError as error:
        if request.raises:
            raise
        is_bad = error.rows.view(error.rows.shape + (1,) * RANKS[error.term])
        harmless = terms | {error.term: terms[error.term].masked_fill(is_bad, 0.0)}
        rest = checked(harmless, replace(request, memo=None))
        is_invalid = error.rows.expand(rest.problem.batch).reshape(-1)
        is_invalid = is_invalid if rest.is_invalid is None else is_invalid | rest.is_invalid
        return rest._replace(for_simplex=None, is_invalid=is_invalid)
    return prepared._replace(problem=prepared.problem.forgiving())


def unchecked(terms: TermTensors, request: Request) -> Prepared | None:
    """For the kernels, which check each row themselves and call a bad one INVALID.

    Only Σ is checked here, unless it is remembered. None if something is wrong with it.
    """
    try:
        return _assembled(terms, request, [])
    except BadValueError:
        return None


def _assembled(terms: TermTensors, request: Request, doubts: list[Tensor] | None) -> Prepared:
    batch, kernels, risk = batch_of(terms), request.kernels, None
    if kernels and simplex.suits_kernels(terms, kernels.most_simplex_assets):
        build = partial(_with_simplex_risk, request)
        sigma, risk = _remembered("simplex", _SIMPLEX_TERMS, build, terms, request, doubts)
    else:
        sigma = covariance(terms, request, doubts)
    for is_stale in doubts or ():
        # The kernels then refuse every row at once, and the terms are checked afresh.
        terms = terms | {"max_variance": terms["max_variance"].masked_fill(is_stale, math.nan)}
    problem = Problem.of(batch, sigma, terms, request.allowance, request.impact_power)
    return Prepared(terms, problem, SimplexProblem.of(problem, risk) if risk else None)


def _remembered(
    key: Hashable,
    names: tuple[str, ...],
    compute: Callable[[TermTensors], T],
    terms: TermTensors,
    request: Request,
    doubts: list[Tensor] | None,
) -> T:
    names = tuple(name for name in names if name in terms)

    def from_sources(sources: list[Tensor]) -> T:
        own = dict(zip(names, sources, strict=True))
        checks.require_valid(own)
        return compute(own)

    sources = [terms[name] for name in names]
    if request.memo is None:
        return from_sources(sources)
    return request.memo.get((key, request.allowance), sources, from_sources, doubts)


def covariance(
    terms: TermTensors, request: Request, doubts: list[Tensor] | None = None
) -> Covariance:
    check = partial(checks.covariance, allowance=request.allowance)
    return _remembered("sigma", COVARIANCE, check, terms, request, doubts)


def _with_simplex_risk(
    request: Request, terms: TermTensors
) -> tuple[Covariance, SimplexRisk | None]:
    sigma = covariance(terms, request)
    # Where the bounds conflict, the general route marks the rows and gives the reason.
    with contextlib.suppress(InfeasibleError):
        if simplex.has_paper_form(terms):
            return sigma, _simplex_risk(terms, sigma, request)
    return sigma, None


def simplex_risk(terms: TermTensors, request: Request) -> SimplexRisk:
    """For terms in the paper's form. It is the one that later calls on the same memo will use."""
    risk = None
    if request.kernels and simplex.suits_kernels(terms, math.inf):
        build = partial(_with_simplex_risk, request)
        risk = _remembered("simplex", _SIMPLEX_TERMS, build, terms, request, None)[1]
    return risk or _simplex_risk(terms, covariance(terms, request), request)


def _simplex_risk(terms: TermTensors, sigma: Covariance, request: Request) -> SimplexRisk:
    assert isinstance(sigma, DenseOperator)
    matrices = sigma.matrix.reshape(-1, *sigma.matrix.shape[-2:])
    bounds = simplex.attainable_bounds(terms["min_weight"], terms["max_weight"], request.allowance)
    alone = replace(request, memo=None, nearest=False, offload=None)
    return SimplexRisk(matrices, *bounds, partial(_min_variance, matrices, *bounds, alone))


def _min_variance(sigma: Tensor, lower: Tensor, upper: Tensor, request: Request) -> Tensor:
    one, zeros = lower.new_ones(()), torch.zeros_like(lower)
    terms = {"mu_hat": zeros, "xi": zeros, "max_variance": one * math.inf, "risk_aversion": one}
    terms |= {"min_weight": lower, "max_weight": upper, "budget": one}
    problem = Problem.of((len(sigma),), DenseOperator(sigma), terms, request.allowance)
    if request.kernels:
        request.kernels.load(SIMPLEX, sigma.device)  # which is next, so both compile at once
    elif request.backend.takes_cvxpy and request.constraints is None:
        # An exact answer, which a cone solver cannot give, settles whether a cap is feasible.
        request = replace(request, backend=NUMBA)
    # From equal weights, a few active-set steps usually find it.
    guess = Answer.unsolved(problem, Status.SLACK)
    guess.weights.fill_(1 / problem.assets)
    answer = fallbacks.by_the_general_method(problem, request, guess) if len(sigma) else guess
    if not bool(answer.solved.all()):
        first = problem.select(torch.zeros_like(answer.status[:1]))
        if cause := fallbacks.constraints_conflict(first, request):
            raise InfeasibleError(cause)
        raise SolverError(
            "The minimum-variance portfolio was not found. Shrink sigma a little toward its "
            "diagonal."
        )
    return answer.weights
